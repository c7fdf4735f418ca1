"""A week in which much goes wrong. A test that changes a store works on a copy of its own."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.nightly.days import A_DAY, Site, daily_lines, day_numbered, lines_of
from tmmsb_spark.workflows.nightly import fitting

QUICK = "--max-iter", 5
LATE = 5  # messages of the 2nd that arrive two nights later
RECORDS = "_input.json", "_nightly.json", "_reading.json"
RELEASED = Path(__file__).parents[1] / "stored" / "nightly-1"  # the nights of the 2nd and 3rd


def december(day):
    return f"2024-12-{day:02}"


@pytest.fixture(scope="module")
def first(spark, tmp_path_factory):
    """The first night is the 2nd. The log also holds the 1st, and a line of the 4th."""
    site = Site(tmp_path_factory.mktemp("first"))
    site.log(lines_of(1) + lines_of(2)[:-LATE] + lines_of(4)[:1])
    assert site.night(december(2), "--k", 2, *QUICK) == 0
    return site


@pytest.fixture(scope="module")
def later(first, tmp_path_factory):
    """The 3rd has no mail and no run. By the 4th the log is rotated, and its first run dies."""
    site = first.copy(tmp_path_factory.mktemp("later"))
    grown = lines_of(1)[0].rstrip() + ";late@example.com\n"
    rare = [f"r{i},2024-12-0{i}T23:59:59Z,rare@example.com,p001@example.com\n" for i in (1, 4)]
    site.log([grown, *lines_of(2)[-2 * LATE :], *lines_of(4), *rare])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting.Fitter, "refit", lambda *_: 1 / 0)
        assert site.night(december(4), *QUICK) == 1
    assert site.json("current.json")["day"] == december(2)
    assert site.night(december(4), "--min-activity", 2, *QUICK) == 0
    return site


@pytest.fixture
def released(tmp_path):
    site = Site(tmp_path)
    shutil.copytree(RELEASED, site.store)
    site.log(lines_of(3) + lines_of(4))
    return site


def test_a_store_of_the_last_release_goes_on_with_its_next_night(spark, released):
    before, model = released.files(), released.model()
    assert released.night(december(4), *QUICK) == 0
    after = released.files()
    changed = {path.name for path in before if before[path] != after[path]}
    assert changed == {"_nightly.json", "current.json"}
    assert released.json("runs/2024-12-04.json")["scores"]["messages"] == A_DAY
    fit = released.fit(december(4))
    assert fit["messages"] == 4 * A_DAY and "another release" in fit["refit_reason"]
    assert released.model().home == ()
    assert (released.model().parameters.groups == model.parameters.groups).mean() > 0.8


def test_a_store_of_format_2_goes_on_with_its_next_night(spark, tmp_path):
    site = Site(tmp_path)
    shutil.copytree(RELEASED.with_name("nightly-2"), site.store)  # 1 January, and 1 and 2 March
    site.log([*daily_lines(0, 0), *daily_lines(1, 1), *daily_lines(62, 62)])
    assert site.night(day_numbered(62), *QUICK) == 0
    assert site.fit(day_numbered(62))["messages"] == site.model().sent.sum() == 100
    assert len(site.rows("mail", "2024-01")) == 40
    assert len(site.rows("scores", day_numbered(62))) == 20


@pytest.mark.slow
@pytest.mark.parametrize("kept_bytes", [0, 12], ids=["empty", "cut"])
def test_markers_that_a_kill_left_unfinished_block_no_night(spark, released, kept_bytes):
    scores = released.rows("scores", december(3)).surprise
    for name in (
        "mail/date=2024-12-01/_ingest.json",  # whose logs are gone
        "mail/date=2024-12-03/_ingest.json",
        "scores/date=2024-12-03/_score.json",
        "current.json",
    ):
        (released.store / name).write_bytes((RELEASED / name).read_bytes()[:kept_bytes])
    (released.store / "runs/2024-12-04.json").write_bytes(b"")
    assert released.night(december(4), *QUICK) == 0
    assert released.fit(december(4))["messages"] == 4 * A_DAY
    assert released.json("scores/date=2024-12-03/_score.json")["messages"] == A_DAY
    pd.testing.assert_series_equal(released.rows("scores", december(3)).surprise, scores)


@pytest.mark.slow
def test_the_first_night_chooses_k_and_says_so(spark, tmp_path, capsys):
    site = Site(tmp_path)
    site.log(lines_of(1) + lines_of(2))
    assert site.night(december(2), "--home", "example.com") == 0
    model = site.model()
    assert model.info["selection"]["k"] == model.parameters.k
    summary = capsys.readouterr().out
    assert model.home == ("example.com",) and "Home: example.com" in summary
    assert f"k = {model.parameters.k}" in summary


@pytest.mark.slow
def test_the_first_night_takes_in_earlier_mail_and_is_scored_by_a_model_of_it(first):
    assert {folder: first.names(folder) for folder in ("", "mail", "scores", "models")} == {
        "": [*RECORDS, "current.json", "mail", "models", "runs", "scores"],
        "mail": ["date=2024-12-01", "date=2024-12-02"],
        "scores": ["date=2024-12-02"],
        "models": ["2024-12-02"],
    }
    scores, record = first.rows("scores", december(2)), first.json("runs/2024-12-02.json")
    assert len(scores) == record["messages"] == A_DAY - LATE
    assert record["scores"]["model"] == "opening-model"
    assert record["alarm_rate"] == (scores.surprise >= 2).mean()
    assert record["fit"]["messages"] == 2 * A_DAY - LATE


@pytest.mark.slow
def test_a_missed_quiet_night_is_made_up(later):
    assert later.json("current.json")["model"] == "models/2024-12-04"
    assert later.rows("mail", december(3)).empty and "surprise" in later.rows("scores", december(3))
    assert "no mail" in later.json("runs/2024-12-03.json")["warnings"][0]
    assert len(later.rows("scores", december(4))) == A_DAY + 1
    assert not [path for path in later.store.rglob(".*") if path.suffix != ".crc"]


@pytest.mark.slow
def test_late_mail_joins_its_own_day_once_and_earlier_scores_stand(first, later):
    sizes = [len(later.rows("mail", december(day))) for day in (1, 2, 4)]
    assert sizes == [A_DAY + 1, A_DAY, A_DAY + 1]
    assert "late@example.com" in later.rows("mail", december(1)).recipients["m1-0"]
    assert later.json("runs/2024-12-03.json")["late_messages"] == LATE + 1
    before, after = (site.rows("scores", december(2)).surprise for site in (first, later))
    assert len(after) == A_DAY
    pd.testing.assert_series_equal(after[before.index], before)


@pytest.mark.slow
def test_activity_is_counted_over_the_whole_log(later):
    people = later.model().people.to_pylist()
    assert "rare@example.com" in people and "late@example.com" not in people


@pytest.mark.slow
def test_running_a_night_again_changes_nothing_and_keeps_a_rollback(later, tmmsb, tmp_path):
    site = later.copy(tmp_path)
    rolled = tmmsb("nightly", "--store", site.store, "--roll-back", december(2))
    assert rolled.code == 0 and site.json("current.json")["model"] == "models/2024-12-02"
    before = site.files()
    assert site.night(december(4)) == 0
    assert site.files() == before
    assert tmmsb("nightly", "--store", site.store, "--roll-back", december(4)).code == 0
    assert site.night(december(3), "--keep", 1) == 0
    assert site.json("current.json")["model"] == "models/2024-12-04"
    assert site.names("models") == ["2024-12-04"]


@pytest.mark.slow
def test_a_night_without_any_new_mail_keeps_the_model(spark, released):
    (released.logs / "mail.csv").write_text("")
    assert released.night(december(4)) == 0
    assert released.json("current.json") == {"model": "models/2024-12-03", "day": december(4)}
    assert released.fit(december(4)) is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--k", 3], "has k 2"),
        (["--timezone", "Asia/Tokyo"], "in the zone UTC"),
        (["--day", "2999-01-01"], "in the future"),
        (["--day", "monday"], "such as 2024-12-01"),
        (["--roll-back", "2024-11-01"], "no model of 2024-11-01"),
        (["--retain-days", 0], "--retain-days"),
        (["--store", "LOGS/store"], "overlaps the store"),
        (["--pseudonym-key", "KEY"], "without a pseudonym key"),
    ],
)
def test_what_is_refused_before_any_mail_is_read(released, tmmsb, monkeypatch, flags, cause):
    monkeypatch.setattr("tmmsb_spark.cli.nightly.spark_session", None)
    (released.folder / "key").write_text("0123456789abcdef" * 2)
    names = {"LOGS/store": released.logs / "store", "KEY": released.folder / "key"}
    flags = [names.get(word, word) for word in flags]
    result = tmmsb("nightly", released.logs, "--store", released.store, *flags)
    assert result.code == 2 and cause in result.err
