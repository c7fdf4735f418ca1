import gzip
import json
import os
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.nightly.days import A_DAY, lines_of, log_of
from tests.stores.services import BUCKET

IS_FULL = os.environ.get("TMMSB_STORES_MODE") == "full"
only_in_full = pytest.mark.skipif(not IS_FULL, reason="needs .ci/stores --full")
QUICK_FIT = "--k 2 --restarts 1 --max-iter 5"
STORES = {"hdfs": "hdfs:///store", "s3a": f"s3a://{BUCKET}/store"}
REPEATED = f"s3a://{BUCKET}/repeated"


@pytest.fixture(scope="module")
def logs(site):
    """Three days on HDFS, in nested folders. Spark's own reader can take only one of the files."""
    folder = site.disk / "logs"
    for day, name in (1, "mail.csv"), (2, "deeper/mail.csv.gz"), (3, "_mail.csv"):
        file, content = folder / f"date=2024-12-0{day}" / name, log_of(lines_of(day)).encode()
        file.parent.mkdir(parents=True)
        file.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    site.upload(folder, "/logs")
    return "hdfs:///logs"


def arguments(logs, store, day):
    return f"{logs} --store {store} --day 2024-12-0{day} {QUICK_FIT}"


def night(site, logs, store, day):
    return site.submit("jobs/nightly.py", *arguments(logs, store, day).split())


def assert_holds_nights(store, last):
    pointer = json.loads((store / "current.json").read_text())
    assert pointer["model"] == f"models/2024-12-0{last}"
    assert json.loads((store / pointer["model"] / "model.json").read_text())["messages"] == (
        last * A_DAY
    )
    assert pd.read_parquet(store / "mail").message_id.nunique() == last * A_DAY
    if last > 1:
        assert (
            len(pd.read_parquet(store / "scores").dropna(subset="surprise")) == (last - 1) * A_DAY
        )
    assert not [path for path in store.rglob(".*") if path.suffix != ".crc"]


def assert_same_results(first, second):
    def results(store):
        people = pd.read_parquet(store / "models/2024-12-03/people")
        scores = pd.read_parquet(store / "scores").sort_values("message_id")
        return np.stack(people.membership), scores.surprise.to_numpy()

    for ours, theirs in zip(results(first), results(second), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.fixture(scope="module")
def finished_stores():
    return []


@only_in_full
@pytest.mark.parametrize(
    ("name", "killed_night", "moment"),
    [("hdfs", 2, "Scoring the mail"), ("s3a", 3, "Writing the model")],
)
def test_three_nights_with_a_kill(
    site, logs, finished_stores, tmp_path, name, killed_night, moment
):
    for day in 1, 2, 3:
        if day == killed_night:
            with night(site, logs, STORES[name], day) as program:
                program.wait_for(moment)
        with night(site, logs, STORES[name], day) as program:
            program.finish()
    copy = site.download(STORES[name], tmp_path / name)
    assert_holds_nights(copy, 3)
    for other in finished_stores:
        assert_same_results(copy, other)
    finished_stores.append(copy)


@pytest.fixture(scope="module")
def killed(site, logs):
    with night(site, logs, REPEATED, 1) as program:
        program.wait_for("Storing the new mail")
    return program.output, program.stdout.read_text()


@pytest.fixture(scope="module")
def jobs(site, logs, killed):
    """All in one application, as starting one costs more than any of them."""
    commands = {
        "repeated": f"nightly {arguments(logs, REPEATED, 1)}",
        "one slash": "ingest /logs --output hdfs:/ingested",
        "fit": f"fit hdfs:///ingested {QUICK_FIT} --output hdfs:///model",
        "unshared": f"ingest /ingested --output file://{site.disk}/unshared",
        "plain": "ingest /ingested --output plain",
        "report": f"report --model /model --output s3a://{BUCKET}/report.html",
        "file": "export --model /model --to gexf --output hdfs:///graph",
        "file again": "export --model /model --to graphml --output hdfs:///graph --overwrite",
    }
    if IS_FULL:
        commands |= {
            "to table": "ingest /ingested --output table:mail",
            "table again": "ingest /ingested --output table:mail --overwrite",
            "score": "score table:mail --model /model --output table:scores",
            "recommend": "recommend table:mail --model /model --output table:suggestions",
            "no table": "ingest table:missing --output missing",
        }
    file = site.disk / "jobs.json"
    file.write_text(json.dumps(commands))
    options = ["--name", "chosen", "--conf", "spark.sql.warehouse.dir=hdfs:///warehouse"]
    if not IS_FULL:  # a metastore takes long to start
        options += ["--conf", "spark.sql.catalogImplementation=in-memory"]
    with site.submit("tests/stores/jobs_in_one_session.py", file, options=options) as program:
        program.finish()
    return json.loads(file.read_text())


def test_progress_stays_off_standard_output(killed):
    errors, output = killed
    assert "Reading the mail" in errors and "Reading the mail" not in output


def test_a_killed_first_night_on_s3a_is_repeated(site, jobs, tmp_path):
    assert jobs["repeated"]["code"] == 0, jobs["repeated"]["said"]
    assert_holds_nights(site.download(REPEATED, tmp_path / "store"), 1)


def test_jobs_read_and_write_hdfs_in_every_spelling(site, jobs):
    for name in "one slash", "fit", "report":
        assert jobs[name]["code"] == 0, jobs[name]["said"]
    assert f"from {3 * A_DAY} messages" in jobs["fit"]["said"]
    assert not (site.disk / "hdfs:").exists()
    assert jobs["name"] == "chosen"


def test_a_file_on_hdfs_is_replaced(site, jobs, tmp_path):
    assert jobs["file"]["code"] == jobs["file again"]["code"] == 0
    assert "<graphml" in site.download("hdfs:///graph", tmp_path / "graph").read_text()


def test_a_folder_that_the_worker_cannot_see(site, jobs):
    assert jobs["unshared"]["code"] == 2 and "not the same folder" in jobs["unshared"]["said"]
    assert not (site.disk / "unshared").exists()
    assert jobs["plain"]["code"] == 0 and "driver's own disk" in jobs["plain"]["said"]
    assert len(pd.read_parquet(site.disk / "plain")) == 3 * A_DAY


@only_in_full
def test_hive_tables(site, jobs, tmp_path):
    assert jobs["catalog"] == "hive" and jobs["no table"]["code"] == 2
    for name in "to table", "table again", "score", "recommend":
        assert jobs[name]["code"] == 0, jobs[name]["said"]
    warehouse = site.download("hdfs:///warehouse", tmp_path / "warehouse")
    rows = {table.name: len(pd.read_parquet(table)) for table in warehouse.iterdir()}
    assert rows == dict.fromkeys(["mail", "scores", "suggestions"], 3 * A_DAY)


def test_a_full_disk_is_named_and_exits_with_1(site, tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16k", "none", tmp_path], check=True)
    job = "-m", "tmmsb_spark", "package", "--output", tmp_path / "code.zip"
    with site.machine.installed(*job) as program:
        assert "No space left on device" in program.finish(code=1)
    assert not list(tmp_path.iterdir())


def test_last_of_all_a_namenode_that_is_down_is_named_and_exits_with_1(site):
    site.namenode.kill()
    words = "--model", "hdfs:///model", "--output", "report.html"
    with site.submit("jobs/report.py", *words, master="local[1]") as program:
        assert "Connection refused" in program.finish(code=1)
