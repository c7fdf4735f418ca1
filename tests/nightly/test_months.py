"""Days are joined into months, and no moment of that loses or doubles a message."""

import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.nightly.days import A_DAY
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.storage.files import Location
from tmmsb_spark.workflows.nightly.mail import StoredMail, days_of
from tmmsb_spark.workflows.nightly.request import NO_FILTERS
from tmmsb_spark.workflows.nightly.store import Store

RELEASED = Path(__file__).parents[1] / "stored" / "nightly-1"  # 1 to 3 December
FEBRUARY = date(2025, 2, 1)


@pytest.fixture
def folder(tmp_path):
    """With a copy of its month, as stores of format 1 have."""
    folder = shutil.copytree(RELEASED, tmp_path / "store")
    shutil.copytree(folder / "mail/date=2024-12-01", folder / "compact/month=2024-12")
    return folder


def opened(folder, spark=None, by_day=None, retained=None):
    store = Store(Location.of(folder))
    with store.locked():
        mail = StoredMail(spark, store, "UTC", None, NO_FILTERS)
        if retained:
            store.note_removal(retained, store.removed)
        if by_day:
            mail.first_by_day = by_day
            mail.tidy()
    return mail


def messages(*folders):
    found = pd.concat(pd.read_parquet(file) for f in folders for file in f.rglob("*.parquet"))
    found = found[["message_id", "timestamp", "sender", "recipients"]]
    return found.sort_values("message_id", ignore_index=True).astype(str)


def states_during(work, folder, monkeypatch):
    """A copy of the folder after each step that moves, writes or deletes something."""
    states = []

    def recorded(step):
        def both(*arguments):
            step(*arguments)
            states.append(folder.with_name(f"state-{len(states)}"))
            shutil.copytree(folder, states[-1], ignore=shutil.ignore_patterns("*lock-*", "models"))

        return both

    with monkeypatch.context() as patch:
        patch.setattr("tmmsb_spark.workflows.nightly.mail.in_threads", lambda f, v: list(map(f, v)))
        for name in "move_to", "write_bytes", "delete":
            patch.setattr(Location, name, recorded(getattr(Location, name)))
        work()
    return states


def test_a_kill_at_any_step_of_joining_or_trimming_loses_and_doubles_nothing(
    spark, folder, monkeypatch
):
    (note := folder / "mail/date=2024-12-02/_note.txt").write_text("mine")
    expected, second = messages(RELEASED / "mail"), date(2024, 12, 2)
    monkeypatch.setattr("tmmsb_spark.workflows.nightly.mail._TASK_MESSAGES", (200, 200))
    monkeypatch.setattr("tmmsb_spark.workflows.nightly.mail._READ_ON_DRIVER", 0)

    def join_and_trim():
        opened(folder, spark, FEBRUARY)
        opened(folder, spark, FEBRUARY, second)

    seen = set()
    for state in states_during(join_and_trim, folder, monkeypatch):
        mail = opened(state)
        found = messages(state / "mail")
        is_trimmed = len(found) < len(expected)
        kept = expected[expected.timestamp >= str(second)] if is_trimmed else expected
        assert found.to_numpy().tolist() == kept.to_numpy().tolist()
        assert mail.size()["messages"] == A_DAY * (2 if mail.store.retained_from == second else 3)
        seen.add((mail.folder_of(second), is_trimmed))
    assert seen == {("date=2024-12-02", False), ("date=2024-12", False), ("date=2024-12", True)}
    assert note.exists() and not (folder / "compact").exists()
    assert len(list(folder.glob("mail/*/*.parquet"))) == 2
    assert mail.store.settings["format_version"] == 2

    (folder / "mail/date=2024-12/_ingest.json").write_text("{")
    assert opened(folder).sizes() == mail.sizes()


def test_a_day_that_has_lost_its_file_is_not_joined(folder):
    next(folder.glob("mail/date=2024-12-02/*.parquet")).unlink()
    with pytest.raises(InputError, match="date=2024-12-02 holds 0 of 120"):
        opened(folder, by_day=FEBRUARY)
    assert len(list(folder.glob("mail/*"))) == 3


def test_a_day_runs_from_midnight_to_midnight_in_its_zone():
    times = pd.to_datetime(["2024-03-31T21:59:59Z", "2024-03-31T22:00:00Z", "1969-12-31T22:59:00Z"])
    days = days_of(np.array(times.astype(np.int64) // 1000), zone_named("Europe/Paris"))
    found = [str(date.fromordinal(day)) for day in days]
    assert found == ["2024-03-31", "2024-04-01", "1969-12-31"]
