"""A store of five months: ordinary nights, refits and retention, each on a copy of its own."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.nightly.days import HEADER, Site, daily_lines, day_numbered
from tests.samples import address
from tmmsb_spark import Advisor
from tmmsb_spark.recipients.tables import read_history
from tmmsb_spark.workflows.nightly import folding
from tmmsb_spark.workflows.nightly.store import Store

pytestmark = pytest.mark.slow

LAST = 160  # the first night, 9 June
NEXT = day_numbered(LAST + 1)
LEAVER, NEWCOMER = "leaver@example.com", "aaron@example.com"  # the second sorts before everyone


def line(day, sender, recipient):
    return f"{sender}-{day},{day_numbered(day)}T21:30:00Z,{sender},{recipient}\n"


def history():
    return [line(0, LEAVER, address(1)), *daily_lines(0, LAST)]


def new_day():
    return [*daily_lines(LAST + 1, LAST + 1), line(LAST + 1, NEWCOMER, address(9))]


@pytest.fixture(scope="module")
def begun(spark, tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("begun"))
    site.log(history())
    assert site.night(day_numbered(LAST), "--k", 2, "--refit-every", 1) == 0
    site.log(history() + new_day())
    # From this day on, another export tells replies.
    told = [f"{text[:-1]},{n % 2}\n" for n, text in enumerate(new_day()[:-1])]
    (site.logs / "told.csv").write_text("".join([HEADER.replace("\n", ",is_reply\n"), *told]))
    return site


@pytest.fixture
def site(begun, tmp_path):
    return begun.copy(tmp_path)


@pytest.fixture(scope="module")
def folded(begun, tmp_path_factory):
    """Older mail is made unreadable for the night, which must not need it."""
    site = begun.copy(tmp_path_factory.mktemp("folded"))
    older = [name for name in site.names("mail") if name < f"date={day_numbered(LAST - 1)}"]
    files = [file for name in older for file in (site.store / "mail" / name).glob("*.parquet")]
    for file in files:
        file.write_bytes(b"unreadable")
    assert site.night(NEXT) == 0
    for file in files:
        shutil.copy(begun.store / file.relative_to(site.store), file)
    return site


def test_an_ordinary_night_gives_the_tables_of_a_refit(begun, folded, site):
    assert site.night(NEXT, "--refit-every", 1) == 0
    assert "--refit-every" in site.fit(NEXT)["refit_reason"] and not site.fit(NEXT)["folded_in"]
    assert folded.fit(NEXT)["refit_reason"] is None
    assert folded.fit(NEXT)["folded_in"]["messages"] == len(new_day())

    found, whole = folded.model(), site.model()
    for name in "people", "messages", "first_time", "last_time", "warm_start", "recipients":
        assert found.info[name] == whole.info[name]
    assert found.people == whole.people and found.tables() == whole.tables()
    assert np.array_equal([found.sent, found.received], [whole.sent, whole.received])
    assert np.array_equal(found.staff_messages, whole.staff_messages)
    assert found.active.any() and not found.active.all()
    assert (found.pair_matrix() != whole.pair_matrix()).nnz == 0
    assert len(pd.read_parquet(found.table("pairs").path)) == whole.pair_matrix().nnz
    assert found.info["marks"] == whole.info["marks"] == {"new": 10, "replies": 10}
    for table in "conversations", "openings", "unmarked":
        rows = (pd.read_parquet(model.table(table).path) for model in (found, whole))
        sums = (own.groupby(["sender_index", "recipient_index"]).sum() for own in rows)
        pd.testing.assert_frame_equal(*sums)
    assert np.array_equal(found.parameters.B, begun.model().parameters.B)
    assert np.abs(found.parameters.membership - whole.parameters.membership).mean() < 0.03

    assert Advisor.load(found.folder.path).check(NEWCOMER, [address(9)]).unknown_people == 0
    found, whole = (read_history(model) for model in (found, whole))
    assert np.array_equal(found.hashes()[-10:], whole.hashes()[-10:])
    orders = np.argsort(found.hashes()), np.argsort(whole.hashes())
    assert np.array_equal(found.hashes()[orders[0]], whole.hashes()[orders[1]])
    np.testing.assert_allclose(found.weights[orders[0]], whole.weights[orders[1]], rtol=0.1)


def test_a_night_that_was_killed_or_lacked_mail_ends_as_an_undisturbed_one(folded, site):
    site.log(new_day()[:5])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folding, "write_model", lambda _: 1 / 0)
        assert site.night(NEXT) == 1
    assert site.night(NEXT) == 0
    site.log(new_day()[::-1])
    assert site.night(NEXT) == 0
    assert site.fit(NEXT) == folded.fit(NEXT)
    memberships = site.model().parameters.membership, folded.model().parameters.membership
    np.testing.assert_allclose(*memberships)


def test_a_refit_never_passes_over_damaged_mail(site, capsys):
    next(site.store.glob("mail/date=2024-02/*.parquet")).write_bytes(b"unreadable")
    assert site.night(NEXT, "--refit-every", 1) == 2
    assert "date=2024-02 is damaged" in capsys.readouterr().err


def test_a_month_that_was_deleted_by_hand_is_taken_in_again_as_corrected(site):
    shutil.rmtree(site.store / "mail/date=2024-01")
    site.log([line(0, "other@example.com", address(1)), *history()[1:], *new_day()])
    assert site.night(NEXT, "--refit-every", 1) == 0
    people = site.model().people.to_pylist()
    assert "other@example.com" in people and LEAVER not in people


def test_under_an_activity_filter_newcomers_wait_for_a_refit(site):
    site.log(daily_lines(LAST + 1, LAST + 1))
    assert site.night(NEXT, "--min-activity", 2) == 0
    assert "options have changed" in site.fit(NEXT)["refit_reason"]
    site.log([line(LAST + 2, NEWCOMER, address(9))])
    assert site.night(day_numbered(LAST + 2), "--min-activity", 2) == 0
    assert site.fit(day_numbered(LAST + 2))["folded_in"]["messages"] == 0
    assert NEWCOMER not in site.model().people.to_pylist()


def test_under_pseudonyms_staff_are_told_from_outsiders_night_after_night(spark, tmp_path):
    site, key = Site(tmp_path), tmp_path / "key"
    key.write_text("0123456789abcdef" * 2)
    for day in 1, 2:
        site.log([*daily_lines(day, day), line(day, f"guest{day}@example.org", address(1))])
        flags = ["--k", 2, "--home", "example.com", "--pseudonym-key", key]
        assert site.night(day_numbered(day), *flags) == 0
        assert (~site.model().internal).sum() == day
    assert not [path for path, content in site.files().items() if b"example." in content]


def test_retention_leaves_no_trace_of_older_mail_and_it_does_not_come_back(site):
    with pytest.MonkeyPatch.context() as patch:  # killed before anything is deleted
        patch.setattr(Store, "discard", lambda *_: 1 / 0)
        assert site.night(NEXT, "--retain-days", 1) == 1
    assert site.night(NEXT) == 0
    for folder in "mail", "scores", "models", "runs":
        assert [str(NEXT) in name for name in site.names(folder)] == [True]
    assert list(site.json("_input.json")) == [str(NEXT)]
    assert "no longer retained" in site.fit(NEXT)["refit_reason"]
    assert site.fit(NEXT)["messages"] == len(new_day())
    assert LEAVER not in site.model().people.to_pylist()
    before = site.files()
    assert site.night(NEXT, "--retain-days", 1) == site.night(day_numbered(LAST)) == 0
    assert site.files() == before


def test_a_long_retention_still_has_ordinary_nights(site):
    assert site.night(NEXT, "--retain-days", 100) == 0
    assert "no longer retained" in site.fit(NEXT)["refit_reason"]
    following = day_numbered(LAST + 2)
    site.log(history() + new_day() + daily_lines(LAST + 2, LAST + 2))
    assert site.night(following, "--retain-days", 100) == 0
    assert site.fit(following)["refit_reason"] is None
    assert site.json(f"runs/{following}.json")["late_messages"] == 0
    assert pd.read_parquet(site.store / "mail").timestamp.dt.date.nunique() == 100
    assert site.names("models") == [str(NEXT), str(following)]


def test_a_retention_that_would_leave_nothing_deletes_nothing(site, capsys):
    days = site.names("mail")
    assert site.night(day_numbered(LAST + 50), "--retain-days", 10) == 2
    assert "Nothing was deleted" in capsys.readouterr().err and site.names("mail") == days
