import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.fitting import fit
from tests.samples import address, as_frame, as_rows, simulated, write_csv
from tmmsb_spark import TMMSB, Advisor, InputError, read_messages, track
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.people.pseudonyms import PseudonymKey
from tmmsb_spark.storage.model_folder import read_model

TRUTH, BLOCK = simulated(people=40, messages=1500)
AMONG_STAFF = as_rows(BLOCK)
TEAMS = [[address(i) for i in np.flatnonzero(share > 0.9)] for share in TRUTH.membership.T]
CUSTOMERS = [f"buyer@customer{team}.com" for team in range(3)]
ROWS = [
    *AMONG_STAFF,
    *((member, [buyer]) for buyer, team in zip(CUSTOMERS, TEAMS, strict=True) for member in team),
    *((buyer, team[:4]) for buyer, team in zip(CUSTOMERS, TEAMS, strict=True)),
    *((f"news{i}@letters.com", [address(i % 5)]) for i in range(60)),
]


@pytest.fixture(scope="module")
def model(spark):
    return TMMSB(k=3, restarts=1, groupsOnly=True).fit(as_frame(spark, ROWS))


def test_the_staff_define_the_groups_and_outsiders_join_those_they_deal_with(spark, model):
    people = model.people.set_index("person")
    assert model.summary["home"] == ["example.com"]
    assert people.internal.tolist() == people.index.str.endswith("@example.com").tolist()
    assert people.sent.sum() == len(ROWS)
    assert people.group[CUSTOMERS].tolist() == [people.group[team[0]] for team in TEAMS]
    alone = TMMSB(k=3, restarts=1, groupsOnly=True).fit(as_frame(spark, AMONG_STAFF))
    staff = np.stack(people.membership[people.internal])
    np.testing.assert_allclose(staff, np.stack(alone.people.membership), atol=1e-9)


@pytest.mark.parametrize("partitions", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_broadcasts_make_nobody_active_and_are_counted_as_sent(spark, tmp_path, partitions):
    rows = [*AMONG_STAFF, *[(address(0), [address(i) for i in range(1, 540)])] * 12]
    fitted = TMMSB(k=3, restarts=1, groupsOnly=True, partitions=partitions)
    fitted.fit(as_frame(spark, rows)).save(tmp_path / "model")
    model = read_model(tmp_path / "model")
    assert model.active.tolist() == [True] * 40 + [False] * 500
    assert model.received[40:].tolist() == [12] * 500
    assert model.pair_matrix().sum() == sum(len(recipients) for _, recipients in rows)
    core = Block.join([BLOCK, Block.from_lists([(0, range(1, 40))] * 12)])
    expected, _ = fit(InMemory.of(core, 40), 3, restarts=1)
    found = model.parameters.of_people(slice(40)).matched_to(expected.membership)
    np.testing.assert_allclose(found.membership, expected.membership, atol=1e-5)


def test_a_model_of_groups_alone_scores_and_says_how(spark, tmmsb, model, tmp_path):
    model.save(tmp_path / "model")
    log = write_csv(tmp_path / "mail.csv", [*ROWS[:9], (ROWS[0][0], ["new@example.net"])])
    result = tmmsb("score", log, "--model", tmp_path / "model", "--output", tmp_path / "scores")
    assert result.code == 0 and "no trained ranker" in result.out
    scores = pd.read_parquet(tmp_path / "scores").sort_values("surprise")
    assert np.isfinite(scores.surprise).all()
    assert scores.reason.iloc[-1].endswith("(by groups and pair counts)")


@pytest.mark.slow
def test_spread_passes_place_everyone_alike(spark, model):
    spread = TMMSB(k=3, restarts=1, groupsOnly=True, partitions=3).fit(as_frame(spark, ROWS))
    found, expected = (np.stack(one.people.membership) for one in (spread, model))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_a_warm_start_keeps_the_home_or_the_lack_of_one(spark, model, tmp_path):
    rows = as_frame(spark, ROWS)
    model.save(tmp_path / "home")
    continued = TMMSB(warmStart=str(tmp_path / "home")).fit(rows)
    assert continued.people.internal.equals(model.people.internal)
    assert Advisor.load(continued).suggest(CUSTOMERS[0], [], top=1)
    TMMSB(k=3, restarts=1, groupsOnly=True, home="none").fit(rows).save(tmp_path / "none")
    alike = TMMSB(warmStart=str(tmp_path / "none"), groupsOnly=True).fit(rows)
    assert alike.summary["home"] == [] and alike.people.internal.all()


@pytest.mark.parametrize(
    ("home", "cause"), [("exampel.com", "nobody in the log"), (["letters.com"], "only 0 people")]
)
def test_a_home_without_staff_is_refused(spark, home, cause):
    with pytest.raises(InputError, match=cause):
        TMMSB(k=3, home=home).fit(as_frame(spark, ROWS))


@pytest.mark.slow
def test_pseudonyms_keep_staff_and_outsiders_apart_and_show_no_domain(spark, tmmsb, tmp_path):
    (key := tmp_path / "key").write_text("0123456789abcdef")
    job = "fit", write_csv(tmp_path / "mail.csv", ROWS), "--pseudonym-key", key, "--groups-only"
    for start, name in (("--k", 3), "first"), (("--warm-start", tmp_path / "first"), "second"):
        result = tmmsb(*job, *start, "--output", tmp_path / name)
        assert "among 40 staff" in result.out
        stored = (tmp_path / name / "model.json").read_text()
        assert "example.com" not in result.out + result.err + stored


KEY = PseudonymKey(b"0123456789abcdef")
QUICK = "--k", 3, "--restarts", 1, "--groups-only"


@pytest.fixture(scope="module")
def hashed(spark, tmp_path_factory):
    """A log with staff in a subdomain, an id without a domain, and talk among gmail.com."""
    folder = tmp_path_factory.mktemp("hashed")
    friends = [f"friend{i}@gmail.com" for i in range(4)]
    rows = [*ROWS, ("lab@eu.example.com", TEAMS[0][:3]), ("badge-7", TEAMS[1][:3])]
    rows += [(a, [b]) for a in friends for b in friends if a != b]
    (folder / "key").write_text("0123456789abcdef")
    staff = {*map(address, range(40)), "lab@eu.example.com", "badge-7"}
    return SimpleNamespace(
        log=write_csv(folder / "mail.csv", rows),
        key=folder / "key",
        staff=set(map(KEY.person, staff)),
    )


@pytest.mark.slow
def test_ingested_pseudonyms_give_the_model_of_the_raw_log(tmmsb, hashed, tmp_path):
    keyed, messages = ("--pseudonym-key", hashed.key), tmp_path / "messages"
    assert tmmsb("ingest", hashed.log, *keyed, "--output", messages).code == 0
    assert tmmsb("fit", hashed.log, *keyed, *QUICK, "--output", tmp_path / "raw").code == 0
    assert tmmsb("fit", messages, *QUICK, "--output", tmp_path / "model").code == 0
    raw, model = read_model(tmp_path / "raw"), read_model(tmp_path / "model")
    assert model.home == raw.home == (KEY.person("example.com"),)
    assert set(model.people.filter(model.internal).to_pylist()) == hashed.staff
    assert model.people_table().equals(raw.people_table())
    stored = str(pd.read_parquet(messages).to_numpy().tolist()) + json.dumps(model.info)
    assert "example." not in stored and "gmail" not in stored
    result = tmmsb("fit", messages, "--home", "example.com", "--output", tmp_path / "never")
    assert result.code == 2 and "--home needs their key" in result.err


@pytest.mark.slow
def test_python_keeps_the_staff_of_pseudonyms_and_takes_a_home(spark, hashed):
    messages = read_messages(spark, hashed.log, pseudonym_key=hashed.key)
    home = ["example.com", "gmail.com"]
    model = TMMSB(k=3, restarts=1, groupsOnly=True, home=home, pseudonymKey=hashed.key).fit(
        messages
    )
    friends = {KEY.person(f"friend{i}@gmail.com") for i in range(4)}
    assert set(model.people.query("internal").person) == hashed.staff | friends
    with pytest.raises(InputError, match="hold no pseudonyms"):
        TMMSB(k=3, pseudonymKey=hashed.key).fit(as_frame(spark, ROWS[:9]))


@pytest.mark.slow
def test_a_table_of_pseudonyms_keeps_its_staff_when_it_is_read_again(spark, hashed):
    read_messages(spark, hashed.log, pseudonym_key=hashed.key).createOrReplaceTempView("hashed")
    messages = read_messages(spark, "table:hashed")
    model = TMMSB(k=3, restarts=1, groupsOnly=True).fit(messages)
    assert set(model.people.query("internal").person) == hashed.staff
    spark.catalog.dropTempView("hashed")


@pytest.mark.slow
def test_track_and_nightly_know_the_staff_of_ingested_pseudonyms(tmmsb, hashed, tmp_path):
    log, messages = tmp_path / "mail.csv", tmp_path / "messages"
    rows = pd.read_csv(hashed.log)
    times = pd.date_range("2024-03-01", "2024-03-01 23:00", len(rows))
    rows.assign(timestamp=times).to_csv(log, index=False)
    (aliases := tmp_path / "aliases.csv").write_text(f"old@example.org,{address(0)}")
    tmmsb("ingest", log, "--pseudonym-key", hashed.key, "--aliases", aliases, "--output", messages)
    tmmsb("track", messages, "--k", 3, "--output", tmp_path / "track")
    tmmsb("nightly", messages, "--k", 3, "--day", "2024-03-01", "--store", tmp_path / "store")
    for folder in "track", "store":
        (model,) = map(read_model, (tmp_path / folder / "models").iterdir())
        assert set(model.people.filter(model.internal).to_pylist()) == hashed.staff
        remembered = model.info["aliases"]["people"]
        assert remembered == {KEY.person("old@example.org"): KEY.person(address(0))}


@pytest.mark.slow
def test_tracking_follows_the_staff_and_places_outsiders_in_each_window(spark, tmp_path):
    log = pd.DataFrame(ROWS * 2, columns=["sender", "recipients"])
    log["timestamp"] = np.repeat(["2024-01-15", "2024-02-15"], len(ROWS))
    rows = spark.createDataFrame(log, "sender string, recipients array<string>, timestamp string")
    track(rows.where("timestamp < '2024-02'"), tmp_path, restarts=1)
    result = track(rows, tmp_path, restarts=1)
    assert (result.summary["home"], result.summary["fitted"]) == (["example.com"], ["2024-02"])
    assert result.summary["options"]["k"] == result.summary["selection"]["k"] == 3
    february = read_model(result.model_path("2024-02")).people_table().to_pandas()
    groups = february.set_index("person").group
    assert groups[CUSTOMERS].tolist() == [groups[team[0]] for team in TEAMS]
    assert february.internal.sum() == 40
    with pytest.raises(InputError, match=r"home example\.com, not none"):
        track(rows, tmp_path, restarts=1, home="none")
