"""What the Python functions make of a caller's DataFrame that is damaged, or never the same."""

import os

import pytest
from pyspark.sql import functions as F

from tests.samples import address, as_frame, as_rows, simulated
from tmmsb_spark import TMMSB, InputError, compare, evaluate, select_k, track

ROWS = as_rows(simulated(people=20, messages=190)[1])
ANA = address(0)
BAD = [(None, [ANA]), (ANA, None)] * 10
NO_MESSAGES = [(ANA, [ANA]), (ANA, []), ("<>", [ANA])] * 10  # the jobs drop any share of these


@pytest.fixture(scope="module")
def model(spark):
    rows = as_frame(spark, ROWS + BAD[:10] + NO_MESSAGES)
    return TMMSB(k=2, restarts=1, groupsOnly=True).fit(rows)


def test_a_few_bad_rows_are_skipped_and_counted(model):
    assert (model.summary["messages"], model.summary["skipped_rows"]) == (190, 40)


@pytest.mark.slow
def test_everything_that_fits_or_measures_stops_at_too_many_bad_rows(spark, model, tmp_path):
    rows = as_frame(spark, ROWS + BAD).withColumn("timestamp", F.current_timestamp())
    for call in (
        lambda: TMMSB(k=2).fit(rows),
        lambda: select_k(rows, [2]),
        lambda: compare(rows, [2]),
        lambda: track(rows, tmp_path / "track"),
        lambda: evaluate(rows, model),
        lambda: model.place(rows),
    ):
        with pytest.raises(InputError, match=r"20 of 210 rows are bad.*maxBadShare from 0\.05"):
            call()
    assert model.copy().setParams(maxBadShare=0.1).place(rows).empty


def test_times_that_leave_day_and_month_open_are_refused(spark):
    rows = as_frame(spark, ROWS[:5]).withColumn("timestamp", F.lit("03/04/2024 09:00"))
    with pytest.raises(InputError, match="day and month could be swapped"):
        TMMSB(k=2).fit(rows)


@pytest.mark.slow
def test_rows_that_differ_at_each_reading_are_measured_as_one_set(spark, model):
    coin = F.udf(lambda: os.urandom(1)[0] < 128, "boolean").asNondeterministic()
    metrics = evaluate(as_frame(spark, ROWS * 5).where(coin()), model, sample=10)
    assert metrics["messages"] == metrics["tasks"]["messages"]
