"""What a job meets under spark-submit on a cluster, without the cluster."""

from pathlib import Path
from unittest.mock import Mock

import pytest

from tests.storage.mounts import mount
from tmmsb_spark.cli import session
from tmmsb_spark.cli.main import job_parser
from tmmsb_spark.engine import session as engine

CONF = Path(__file__).parents[2] / "conf"
FILES = {
    "job.toml": "exclude = ['di@*']\n[spark]\ndriver.memory = '3g'",
    "key": "0123456789abcdef0123",
    "aliases.csv": "ann@x.org,ana@x.org",
    "mail.csv": "from,to\nann@x.org,bo@x.org\nana@x.org,cy@x.org",
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    """In another folder than the driver's."""
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "sent"
    folder.mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def set_property(spark):
    """As spark-submit hands its settings to the driver."""
    system, names = spark._jvm.System, []

    def assign(name, value):
        names.append(name)
        system.setProperty(name, value)

    yield assign
    for name in names:
        system.clearProperty(name)


def preview(tmmsb, start):
    flags = {"--config": "job.toml", "--pseudonym-key": "key", "--aliases": "aliases.csv"}
    words = [word for flag, name in flags.items() for word in (flag, f"{start}{name}")]
    result = tmmsb("ingest", "sent/mail.csv", "--preview", *words)
    assert result.code == 0, result.err
    return result.out


@pytest.mark.slow
def test_options_name_files_on_any_store(spark, tmmsb, files):
    assert preview(tmmsb, f"{mount(spark, files)}/") == preview(tmmsb, f"{files}/")


@pytest.mark.parametrize("setting", ["spark.files", "spark.yarn.dist.files"])
def test_options_name_what_was_sent_with_files(spark, tmmsb, files, set_property, setting):
    expected = preview(tmmsb, f"{files}/")
    (files / "key").rename(files / "a secret")
    sent = files.as_uri() + "/job.toml", files.as_uri() + "/a%20secret#key"
    set_property(setting, ",".join([*sent, f"{mount(spark, files)}/aliases.csv"]))
    assert preview(tmmsb, "") == expected


@pytest.mark.parametrize("flag", ["--config", "--pseudonym-key", "--aliases"])
def test_a_file_that_the_store_lacks_is_an_error_in_the_options(spark, tmmsb, files, flag):
    result = tmmsb("ingest", files / "mail.csv", "--preview", flag, f"{mount(spark, files)}/no")
    assert result.code == 2 and "the path" in result.err


@pytest.mark.parametrize("name", ["viewfs://early/data/job.toml", "/data/job.toml"])
def test_the_config_is_read_before_there_is_a_session(files, set_property, monkeypatch, name):
    set_property("spark.hadoop.fs.viewfs.mounttable.early.link./data", files.as_uri())
    set_property("spark.hadoop.fs.defaultFS", "viewfs://early")
    monkeypatch.setattr(engine, "is_submitted", lambda: True)
    monkeypatch.setattr(engine, "has_context", lambda: False)
    args = job_parser("fit").parse_with_config(["mail", "--output", "model", "--config", name])
    assert (args.exclude, args.spark_properties) == (["di@*"], {"spark.driver.memory": "3g"})


@pytest.mark.parametrize(("mode", "sessions"), [("cluster", 1), ("client", 0)])
def test_a_bad_flag_starts_the_session_that_yarn_waits_for(tmmsb, monkeypatch, mode, sessions):
    start = Mock()
    monkeypatch.setattr("tmmsb_spark.cli.main.real_stderr", session.nullcontext)
    monkeypatch.setattr(session, "is_submitted", lambda: True)
    monkeypatch.setattr(session, "has_context", lambda: False)
    monkeypatch.setattr(session, "site_settings", lambda: {"spark.submit.deployMode": mode})
    monkeypatch.setattr(session, "start_spark", start)
    result = tmmsb("package", "--no-such-flag")
    assert (result.code, start.return_value.stop.call_count) == (2, sessions)


def properties(name):
    lines = (CONF / name).read_text().splitlines()
    return dict(line.split() for line in lines if line and not line.startswith("#"))


@pytest.mark.parametrize("role", ["driver", "executor"])
def test_the_example_fits_a_default_yarn_container(role):
    settings = properties("yarn.properties")
    sizes = [settings[f"spark.{role}.{name}"] for name in ("memory", "memoryOverhead")]
    assert sum(int(size.removesuffix("g")) for size in sizes) <= 8
    assert int(settings.get(f"spark.{role}.cores", 1)) <= 4
