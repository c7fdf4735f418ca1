"""A model remembers the aliases of its log, and applies them to all that it meets."""

import json
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.samples import address, as_frame, as_rows, simulated, write_csv
from tmmsb_spark import (
    TMMSB,
    Advisor,
    InputError,
    TMMSBModel,
    evaluate,
    export_model,
    read_messages,
)
from tmmsb_spark.cli.main import main
from tmmsb_spark.people.pseudonyms import PseudonymKey
from tmmsb_spark.readers.clean.aliases import Aliases

KEY = PseudonymKey(b"0123456789abcdef")
ROWS = as_rows(simulated(people=20, messages=200)[1])
ANA, BO, CY = map(address, range(3))
OLD, TAGGED = "old@example.org", BO.replace("@", "+news@")
LATER = [(OLD, [TAGGED, BO, ANA, CY])]


@pytest.fixture(scope="module")
def work(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("aliases")
    (folder / "aliases.csv").write_text(f"{OLD},{ANA}\nboss@example.org,boss@example.com\n")
    (folder / "key").write_text("0123456789abcdef")
    reading = {"aliases": folder / "aliases.csv", "join_plus_tags": True, "exclude": "boss@*"}
    log = write_csv(folder / "mail.csv", ROWS)
    messages = read_messages(spark, log, **reading).where("size(recipients) > 0")
    TMMSB(k=2, restarts=1).fit(messages).save(folder / "model")
    return SimpleNamespace(
        folder=folder,
        log=log,
        later=write_csv(folder / "later.csv", LATER),
        model=TMMSBModel.load(folder / "model"),
        keyed=("--pseudonym-key", folder / "key"),
    )


@pytest.fixture(scope="module")
def hashed_model(work):
    messages, model = work.folder / "messages", work.folder / "hashed"
    reading = "--aliases", work.folder / "aliases.csv", "--join-plus-tags", *work.keyed
    for job in (
        ("ingest", work.log, *reading, "--output", messages),
        ("fit", messages, "--k", 2, "--restarts", 1, "--output", model),
    ):
        assert main(list(map(str, job))) == 0
    return model


@pytest.mark.parametrize(
    ("older", "newer", "both"),
    [
        ({"a": "b"}, {"b": "c"}, {"a": "c", "b": "c"}),
        ({"a": "b"}, {"z": "a"}, {"a": "b", "z": "b"}),
        ({"a": "b", "c": "b"}, {"b": "a"}, {"b": "a", "c": "a"}),
        ({"a": "b"}, {"a": "c"}, {"a": "c"}),
    ],
)
def test_newer_aliases_add_to_older_ones_and_hold_where_they_disagree(older, newer, both):
    assert Aliases(older).updated(Aliases(newer)).people == both


def test_the_aliases_of_excluded_people_are_not_kept(work):
    assert work.model.summary["aliases"]["people"] == {OLD: ANA}


def test_python_applies_them(spark, work):
    later = as_frame(spark, LATER)
    scored = work.model.score(later).first()
    assert (scored.sender, scored.recipients, scored.unknown_people) == (ANA, [BO, CY], 0)
    assert work.model.transform(later).first().unknown_people == 0
    advisor = Advisor.load(work.model)
    assert advisor.check(*LATER[0]) == advisor.check(ANA, [BO, CY])


def test_a_directory_is_matched_with_them(work, tmp_path):
    (staff := tmp_path / "staff.csv").write_text(f"email,name\n{OLD},Ana\n{TAGGED},Bo\n")
    export_model(work.model, tmp_path / "people.csv", to="csv", directory=staff)
    names = pd.read_csv(tmp_path / "people.csv", index_col="person").name
    assert names[[ANA, BO]].tolist() == ["Ana", "Bo"]


@pytest.mark.slow
def test_placing_measuring_and_warm_starts_apply_them(spark, tmmsb, work, tmp_path):
    rows, earlier = ROWS + LATER, work.folder / "model"
    mail, log = as_frame(spark, rows), write_csv(tmp_path / "mail.csv", rows)
    assert work.model.place(mail).empty
    labels = pd.DataFrame({"person": [OLD, ANA, TAGGED], "label": list("aab")})
    metrics = evaluate(mail, work.model, labels=labels)
    assert metrics["unknown_people"] == metrics["labels"]["unknown_labelled_people"] == 0
    tmmsb("fit", log, "--warm-start", earlier, "--output", tmp_path / "model")
    for model in TMMSB(warmStart=str(earlier)).fit(mail), TMMSBModel.load(tmp_path / "model"):
        assert model.summary["warm_start"]["newcomers"] == 0
        assert model.summary["aliases"] == work.model.summary["aliases"]


@pytest.mark.slow
def test_under_a_key_they_pass_through_ingest_hashed(tmmsb, work, hashed_model, tmp_path):
    stored = (hashed_model / "model.json").read_text()
    assert "example." not in stored
    assert json.loads(stored)["aliases"]["people"][KEY.person(OLD)] == KEY.person(ANA)
    tmmsb("score", work.later, "--model", hashed_model, *work.keyed, "--output", tmp_path / "out")
    (scored,) = pd.read_parquet(tmp_path / "out").itertuples()
    assert [scored.sender, *scored.recipients] == list(map(KEY.person, [ANA, BO, CY]))
    advisor = Advisor.load(hashed_model, pseudonym_key=work.keyed[1])
    assert advisor.check(*LATER[0]) == advisor.check(ANA, [BO, CY])


def test_what_cannot_be_applied_to_pseudonyms_is_refused(
    spark, tmmsb, work, hashed_model, tmp_path
):
    later, never = tmp_path / "later", ("--output", tmp_path / "never")
    tmmsb("ingest", work.later, *work.keyed, "--output", later)
    result = tmmsb("score", later, "--model", hashed_model, *never)
    assert result.code == 2 and "without --join-plus-tags" in result.err
    result = tmmsb("fit", later, "--aliases", work.folder / "aliases.csv", *never)
    assert result.code == 2 and "--aliases needs their key" in result.err
    with pytest.raises(InputError, match="without --join-plus-tags"):
        TMMSBModel.load(hashed_model).score(read_messages(spark, later))


def test_python_refuses_pseudonyms_for_a_plain_model_and_the_reverse(spark, work, hashed_model):
    hashed = as_frame(spark, [(KEY.person(ANA), [KEY.person(BO)])])
    plain = as_frame(spark, [(ANA, [BO])])
    for model, mail in (work.model, hashed), (TMMSBModel.load(hashed_model), plain):
        with pytest.raises(InputError, match="pseudonym"):
            model.transform(mail)
        with pytest.raises(InputError, match="pseudonym"):
            evaluate(mail, model)
    with pytest.raises(InputError, match="without a pseudonym key"):
        Advisor.load(work.model).check(KEY.person(ANA), [KEY.person(BO)])
