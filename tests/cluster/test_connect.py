"""A Spark Connect server in a process of its own, which lacks the package."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.cluster.fits import assert_is_the_fit
from tests.cluster.processes import LOOPBACK, SPARK_HOME, conf

pytestmark = pytest.mark.skipif(
    not any(SPARK_HOME.glob("jars/spark-connect_*")), reason="pyspark 3.5 comes without the server"
)


@pytest.fixture(scope="module")
def address(machine):
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": 0,
        "spark.hadoop.fs.viewfs.mounttable.server.link./tests": f"file://{machine.folder.parent}",
    }
    with machine.spark(
        "spark-submit",
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *("--master", "local[2]", *conf(LOOPBACK | settings), "spark-internal"),
    ) as server:
        port = server.wait_for(r"Spark Connect server started at: \S+:(\d+)")[1]
        yield f"sc://127.0.0.1:{port}"


def test_a_job_brings_its_own_code(machine, address, tmp_path):
    job = "simulate", "--preset", "paper-1", "--master", address, "--output", tmp_path / "out"
    with machine.installed("-m", "tmmsb_spark", *job) as program:
        program.finish()
    assert pd.read_parquet(tmp_path / "out/messages").message_id.nunique() == 500


def write_nested_logs(folder):
    names = "nested", "nested/date=2024-12-01", "nested/a/b", "delta/date=2024-12-01"
    for name in *names, "nested/date=2020-01-01":
        (folder / name).mkdir(parents=True)
        row = {"message_id": name, "timestamp": "2024-12-01", "sender": "a", "recipients": ["b"]}
        pd.DataFrame([row]).to_parquet(folder / name / "part.parquet")
    (folder / "delta/_delta_log").mkdir()
    (folder / "delta/_delta_log/0.json").write_text("{}")


def test_the_python_api(machine, address, mail, tmp_path):
    write_nested_logs(tmp_path)
    application = Path(__file__).with_name("application.py")
    with machine.installed(application, tmp_path, mail, address) as program:
        program.finish()
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["origin"].endswith("tmmsb_spark.zip/tmmsb_spark/__init__.py")
    assert found["tables"] == {"full": 25_000, "empty": 0}
    assert found["parallelism"] == 2
    assert found["mounted"]["nested"] == 3 and "Delta table" in found["mounted"]["refusal"]
    assert "spark.tmmsb.scratchDir" in found["large_state"].pop("refusal")
    assert found["large_state"] == {"as_artifact": True, "through_scratch": True, "left": []}
    assert_is_the_fit(tmp_path / "model", 3)
    fitted, loaded = found["log_likelihoods"]
    assert fitted == pytest.approx(loaded) and fitted < 0
