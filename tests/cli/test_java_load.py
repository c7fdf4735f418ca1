import pytest

from tmmsb_spark.cli import java_load
from tmmsb_spark.cli.main import job_parser


@pytest.mark.parametrize(
    ("job", "name", "size", "flags", "is_light"),
    [
        ("ingest", "mail.csv", 10, [], True),
        ("ingest", "mail.csv", 200, [], False),
        ("ingest", "mail.parquet", 200, [], False),
        ("fit", "mail.csv", 200, [], False),
        ("fit", "mail.parquet", 200, [], True),
        ("score", "mail.parquet", 200, ["--model", "m"], True),
        ("score", "mail.parquet", 200, ["--model", "m", "--recent", __file__], False),
        ("fit", "mail.parquet", 200, ["--since", "2024-01-01"], False),
    ],
)
def test_java_has_little_to_do_for_small_logs_and_for_parquet_that_python_reads(
    job, name, size, flags, is_light, tmp_path, monkeypatch
):
    monkeypatch.setattr(java_load, "_LIGHT_BYTES", 100)
    (tmp_path / name).write_bytes(bytes(size))
    args = job_parser(job).parse_with_config([str(tmp_path), "--output", "out", *flags])
    args.job = job
    assert java_load.is_light_for_java(args) == is_light
