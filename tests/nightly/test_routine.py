"""The nights of a store on which nothing goes wrong, as cheaply as they can be had."""

import pytest

from tests.nightly.days import Site, daily_lines, day_numbered
from tests.samples import address

FIRST, SECOND = day_numbered(150), day_numbered(151)
# Little is new beside months of history, so both nights fold in their day.
HISTORY = [*daily_lines(0, 0), *daily_lines(60, 149)]
TONIGHT, TOMORROW = daily_lines(150, 150), daily_lines(151, 151)[:6]
ALIAS = "old@example.com"


@pytest.fixture(scope="module")
def site(spark, tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("routine"))
    site.log(HISTORY + TONIGHT)
    assert site.night(FIRST, "--k", 2) == 0
    site.log(HISTORY + TONIGHT + TOMORROW)
    assert site.night(SECOND) == 0
    return site


def test_the_first_night_fits_the_earlier_mail_and_then_goes_on_as_any_other(site):
    assert site.fit(FIRST)["messages"] == len(HISTORY + TONIGHT)
    assert site.fit(FIRST)["folded_in"]["messages"] == len(TONIGHT)
    assert site.names("mail")[:3] == ["date=2024-01", "date=2024-03", "date=2024-04-01"]
    assert len(site.rows("scores", FIRST)) == len(TONIGHT)


def test_an_ordinary_night_is_scored_by_the_last_model_and_then_folded_in(site):
    record = site.json(f"runs/{SECOND}.json")
    assert record["scores"]["model"] == f"models/{FIRST}"
    assert record["scores"]["messages"] == len(TOMORROW)
    assert record["fit"]["folded_in"]["messages"] == len(TONIGHT + TOMORROW)
    assert site.model().sent.sum() == len(HISTORY + TONIGHT + TOMORROW)


def test_a_repeat_changes_nothing(site):
    before = site.files()
    assert site.night(SECOND) == 0
    assert site.files() == before


def test_late_mail_joins_its_own_day_and_the_model(site, tmp_path):
    later = site.copy(tmp_path)
    days = FIRST, day_numbered(5)
    later.log([f"late,{day}T23:00:00Z,{address(1)},{address(2)}\n" for day in days])
    assert later.night(SECOND) == 0
    assert "late" in later.rows("scores", FIRST).index
    assert "late" in later.rows("mail", "2024-01").index
    assert "earlier days has changed" in later.fit(SECOND)["refit_reason"]
    assert later.model().sent.sum() == site.model().sent.sum() + 2


@pytest.mark.slow
@pytest.mark.parametrize("has_key", [False, True])
def test_a_new_alias_joins_two_people_of_the_stored_mail(spark, tmp_path, has_key):
    site = Site(tmp_path)
    (tmp_path / "key").write_text("0123456789abcdef" * 2)
    person = TONIGHT[0].split(",")[2]
    (tmp_path / "aliases").write_text(f"{ALIAS},{person}\n")
    flags = ["--k", 2, "--max-iter", 3, *["--pseudonym-key", tmp_path / "key"] * has_key]
    site.log([*TONIGHT, f"a,{FIRST}T23:00:00Z,{ALIAS},new@example.com\n"])
    assert site.night(FIRST, *flags) == 0
    before = site.model()
    assert site.night(FIRST, *flags, "--aliases", tmp_path / "aliases") == 0
    after = site.model()
    assert len(after.people) == len(before.people) - 1 and after.sent.sum() == before.sent.sum()
