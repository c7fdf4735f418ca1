import json

import numpy as np
import pandas as pd
import pytest

from tests.samples import as_rows, simulated, write_csv
from tmmsb_spark.storage.model_folder import read_model


@pytest.fixture
def log(tmp_path):
    return write_csv(tmp_path / "mail.csv", as_rows(simulated()[1]))


@pytest.mark.slow
def test_a_simulation_is_recovered(spark, tmmsb, tmp_path):
    simulation, model = tmp_path / "simulation", tmp_path / "model"
    assert tmmsb("simulate", "--preset", "paper-1", "--output", simulation).code == 0
    messages = pd.read_parquet(simulation / "messages")
    assert list(messages) == ["message_id", "timestamp", "sender", "recipients", "is_reply"]
    assert len(messages) == messages.message_id.nunique() == 500

    result = tmmsb(
        "fit", simulation / "messages", "--k", 3, "--variant", "paper", "--output", model
    )

    assert result.code == 0
    assert "3 groups among 50 people, from 500 messages" in result.out
    assert "Converged after" in result.out and "@example.com" in result.out
    assert "Iteration 3: objective" in result.err
    truth, fitted = read_model(str(simulation / "truth")), read_model(str(model))
    assert np.array_equal(truth.received, fitted.received)
    matched = fitted.parameters.matched_to(truth.parameters.membership)
    assert np.abs(matched.B - truth.parameters.B).max() < 0.05
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "simulation"]


def test_an_awkward_log_gives_finite_results_and_an_honest_summary(spark, tmmsb, tmp_path):
    people = [f"p{i}" for i in range(30)]
    rows = [(people[i], [people[i + 1]]) for i in range(29)]
    rows += [("only-sends", people), ("p0", ["only-receives"]), ("x", ["y"]), ("y", ["y"])]
    log = write_csv(tmp_path / "mail.csv", rows)

    result = tmmsb("fit", log, "--k", 2, "--max-iter", 3, "--output", tmp_path / "model")

    assert "NOT converged after 3 iterations" in result.out
    assert "Broadcasts (to 17 or more people): 1," in result.out
    assert json.loads((tmp_path / "model" / "model.json").read_text())["converged"] is False
    assert np.isfinite(np.stack(pd.read_parquet(tmp_path / "model" / "people").membership)).all()


@pytest.mark.slow
def test_a_failed_fit_leaves_the_earlier_model(spark, tmmsb, log, tmp_path):
    model = tmp_path / "model"
    assert tmmsb("fit", log, "--k", 1, "--output", model).code == 0
    before = (model / "model.json").read_bytes()
    for arguments, cause in [
        (("--k", 2), "already exists"),
        (("--k", 41, "--overwrite"), "only 40 people"),
        (("--k", 2, "--warm-start", model, "--overwrite"), "has k 1"),
    ]:
        result = tmmsb("fit", log, "--output", model, *arguments)
        assert (result.code, result.out) == (2, "")
        assert cause in result.err.splitlines()[-1]
        assert (model / "model.json").read_bytes() == before
    result = tmmsb("fit", log, "--warm-start", model, "--output", model, "--overwrite")
    assert "40 people stayed" in result.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit LOG --k 0", "1 or more"),
        ("fit LOG --k many", "--k"),
        ("fit LOG --home ana@example.com", "home must be domains"),
        ("fit LOG --k 5000", "from 1 to 1000"),
        ("fit LOG --k 2 --alpha nan", "--alpha"),
        ("fit LOG --k 2 --inference mean-field --variant degree-corrected", "paper variant only"),
        ("fit nowhere.csv --k 2", "nowhere.csv"),
        ("fit LOG --warm-start nowhere", "no such model folder"),
        ("simulate --people 10", "--messages"),
        ("simulate --preset paper-1 --k 3", "--preset"),
        ("simulate --people 3 --messages 5 --k 4", "too few"),
        ("fly", "no job 'fly'"),
    ],
)
def test_options_are_checked_before_spark_starts(
    tmmsb, log, tmp_path, monkeypatch, arguments, cause
):
    for module in ("inputs", "simulate"):
        monkeypatch.setattr(f"tmmsb_spark.cli.{module}.spark_session", None)
    words = [log if word == "LOG" else word for word in arguments.split()]
    result = tmmsb(*words, "--output", tmp_path / "out")
    assert result.code == 2
    assert cause in result.err and len(result.err.splitlines()) == 1
