import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.migrations import migrate_params, respelled
from tmmsb_spark.storage.model_folder import read_model

STORED = Path(__file__).parents[1] / "stored"
MODELS = sorted(str(file.parent.relative_to(STORED)) for file in STORED.rglob("model.json"))


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_loads_complete_and_is_saved_again_whole(name, tmp_path):
    model = read_model(str(STORED / name))
    assert model.info["format_version"] == 2 and "pairs" in model.tables()
    assert {"home", "aliases", "reply_share", "recipients"} <= set(model.info)
    assert FitOptions(**model.info["options"]).tol is None
    assert model.membership_sd.shape == model.parameters.membership.shape

    model.copy_to(Location.of(tmp_path))
    assert read_model(str(tmp_path)).info == model.info
    for table in "people", *model.tables():
        copy, original = (pd.read_parquet(folder / table) for folder in (tmp_path, STORED / name))
        pd.testing.assert_frame_equal(copy[list(original)], original)
    written = json.loads((STORED / name / "model.json").read_text())
    assert model.info["files"] == written["files"] and set(written) <= set(model.info)


def test_a_model_without_standard_errors_gets_binomial_ones_and_says_so():
    model = read_model(str(STORED / "model-1"))
    draws = model.sent[0] + model.received[0] + 4
    share = (model.parameters.membership[0] * (draws - 4) + 2) / draws
    assert model.membership_sd[0] == pytest.approx(np.sqrt(share * (1 - share) / draws))
    assert model.info["binomial_errors"] and model.internal.all()
    assert not read_model(str(STORED / "model-2")).info["binomial_errors"]


def test_an_old_models_busiest_spelling_takes_the_true_id():
    people = pa.array(["prvs=1=a@x", "prvs=2=a@x", "prvs=1=b@x", "b@x", "c=d@x"])
    found = respelled(people, np.array([1, 5, 9, 1, 1]))
    assert found.to_pylist() == ["prvs=1=a@x", "a@x", "prvs=1=b@x", "b@x", "c=d@x"]


@pytest.mark.parametrize(
    ("stored", "found"),
    [
        (["1", "2.0", "1.0", "nan"], ["1", "2", "1.0", "nan"]),
        (["2.0", "zoe\u0308", "\u200eben", "a@x&gt"], ["2.0", "zoë", "ben", "a@x"]),
    ],
)
def test_an_old_model_finds_people_whose_spelling_is_now_undone(stored, found):
    assert respelled(pa.array(stored), np.ones(4)).to_pylist() == found


@pytest.mark.parametrize(
    ("saved", "changed"),
    [
        ({}, {"autoK": False}),
        ({"autoK": True}, {}),
        ({"k": 3, "tol": 1e-5}, {"tol": None}),
        ({"k": 3, "tol": 1e-5, "inference": "mean-field"}, {}),
    ],
)
def test_an_estimator_saved_when_k_had_a_default_keeps_its_meaning(saved, changed):
    assert migrate_params(saved, ["k", "seed"]) == saved | changed
    assert migrate_params(saved, ["seed"]) == saved
