"""From logs to a report in one job."""

import numpy as np
import pandas as pd
import pytest

from tmmsb_spark.inference import refit
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.workflows import model_building


@pytest.fixture
def log(tmp_path):
    """Two teams of six write among themselves. Each day one asks the other, which answers."""
    rows, rng = [], np.random.default_rng(0)
    for day in range(360):
        asker = f"asker{day % 6}@example.com"
        first, second = (f"helper{(day // 6 + step) % 6}@example.com" for step in (0, 1))
        time = pd.Timestamp("2024-01-01") + pd.Timedelta(days=day)
        rows.append((time, asker, f"{first};{second}", False))
        rows.append((time + pd.Timedelta(hours=1), first, f"{asker};{second}", True))
        for team in ["asker"] * 4 + ["helper"] * (day % 2):
            sender, *others = (f"{team}{n}@example.com" for n in rng.permutation(6)[:4])
            rows.append((time, sender, ";".join(others), False))
    file = tmp_path / "mail.csv"
    pd.DataFrame(rows, columns=["timestamp", "sender", "recipients", "is_reply"]).to_csv(
        file, index=False
    )
    return file


@pytest.mark.slow
def test_a_log_becomes_a_page_and_leaves_nothing_else(spark, tmmsb, log, tmp_path):
    result = tmmsb("report", log, "--k", 2, "--output", tmp_path / "r.html")
    assert result.code == 0, result.err
    assert "Groups that mostly answer: 1." in result.out and "Writing the report" in result.err
    assert "opens 360 threads to" in (tmp_path / "r.html").read_text("utf-8")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["mail.csv", "r.html"]


def test_too_many_pairs_are_refused_before_the_fit(spark, tmmsb, log, monkeypatch, tmp_path):
    for module in refit, model_building:
        monkeypatch.setattr(module, "MOST_PAIRS_REFITTED", 100)
    result = tmmsb("report", log, "--output", tmp_path / "r.html")
    assert result.code == 2 and "limit of 100." in result.err and "Choosing" not in result.err


@pytest.mark.slow
def test_a_kept_model_gives_the_same_page(spark, tmmsb, log, tmp_path):
    first, second, model = tmp_path / "1.html", tmp_path / "2.html", tmp_path / "model"
    options = "--k", 2, "--partitions", 2, "--anonymous", "--save-model", model
    result = tmmsb("report", log, *options, "--output", first)
    assert result.code == 0 and "example.com" not in result.out
    assert tmmsb("report", "--model", model, "--anonymous", "--output", second).code == 0
    assert first.read_bytes() == second.read_bytes()
    assert not read_model(str(model)).info["groups_only"]
    opened = pd.read_parquet(model / "openings").query(
        "(sender_index < 6) != (recipient_index < 6)"
    )
    by_sender = opened.groupby("sender_index").threads.sum().to_dict()
    assert by_sender == pytest.approx(dict.fromkeys(range(6), 60))


@pytest.mark.parametrize(
    "words, fault",
    [
        ([], "either mail logs"),
        (["mail.csv", "--model", "m"], "either mail logs"),
        (["--model", "m", "--since", "2024-01-01"], "--since applies to mail logs"),
        (["--model", "m", "--save-model", "n"], "--save-model applies to mail logs"),
        (["mail.csv", "--directory", "staff.csv"], "staff.csv"),
        (["mail.csv", "--name-col", "name"], "--name-col needs --directory"),
        (["mail.csv", "--save-model", "."], "would replace the input"),
        (["mail.csv", "--save-model", "m", "--figures", "m"], "would replace the input"),
    ],
)
def test_faults_are_found_before_the_fit(tmmsb, log, monkeypatch, words, fault):
    monkeypatch.chdir(log.parent)
    result = tmmsb("report", *words, "--output", "r.html")
    assert result.code == 2 and fault in result.err and "Reading" not in result.err
