import logging
import re
import sys
import time
from unittest.mock import Mock
from weakref import WeakSet

import pytest
from pyspark.errors import AnalysisException

from tmmsb_spark.cli.terminal import progress
from tmmsb_spark.engine import broadcast, parts, workers


def test_spark_jobs_are_labelled_by_phase_and_iteration_even_when_quiet(spark, capsys):
    def label():
        return spark.sparkContext.getLocalProperty("spark.job.description")

    logger = logging.getLogger("tmmsb_spark.anywhere")
    with progress("tmmsb fit", quiet=True):
        logger.info("Reading the messages")
        assert label() == "tmmsb fit: Reading the messages"
        logger.info("Iteration 3: objective 1", extra={"step": (3, 10)})
        assert label() == "tmmsb fit: Iteration 4"
    assert label() is None and not capsys.readouterr().err


def test_a_long_step_says_that_it_is_at_work_and_how_far(spark, capsys, monkeypatch):
    monkeypatch.setattr("tmmsb_spark.cli.terminal.SILENT_SECONDS", 0.2)
    slow = parts.Parts.range(spark, 2, 2).map(lambda own: (time.sleep(1) for _ in own))
    with progress("tmmsb fit", quiet=False):
        logging.getLogger("tmmsb_spark.anywhere").info("Reading the messages")
        slow.collect()
    line = r"  Reading the messages: \d+ s so far, stage \d+, 0 of 2 tasks done\n"
    assert re.search(line, capsys.readouterr().err)


def test_local_workers_get_this_python_unless_one_was_chosen(spark, monkeypatch):
    monkeypatch.setattr(workers, "_prepared", WeakSet())
    monkeypatch.setattr(spark.sparkContext, "pythonExec", "python3")
    monkeypatch.setenv("PYSPARK_PYTHON", "python3")
    workers.prepare_workers(spark)
    assert spark.sparkContext.pythonExec == "python3"
    monkeypatch.delenv("PYSPARK_PYTHON")
    workers.prepare_workers(spark)
    assert spark.sparkContext.pythonExec == sys.executable


def test_rows_are_used_uncached_where_a_server_refuses_to_cache(spark, monkeypatch, caplog):
    def refuse(*_):
        raise AnalysisException("PERSIST TABLE is not supported on serverless compute")

    rows = spark.range(3)
    monkeypatch.setattr(type(rows), "persist", refuse)
    monkeypatch.setattr(parts, "_refusing", WeakSet())
    with pytest.raises(AnalysisException), parts.cached(rows):
        pass
    monkeypatch.setattr(parts, "is_connect", lambda _: True)
    with parts.cached(rows) as same:
        assert same is rows
    assert "refuses to cache" in caplog.text


def test_large_state_is_sent_where_a_server_refuses_to_show_its_settings(monkeypatch):
    serverless = Mock()
    serverless.conf.get.side_effect = AnalysisException("[CONFIG_NOT_AVAILABLE]")
    monkeypatch.setattr(broadcast, "is_connect", lambda _: True)
    state = bytes(5 << 20)
    with broadcast.broadcast(serverless, state) as sent:
        assert sent.value == state
    serverless.addArtifact.assert_called_once()
