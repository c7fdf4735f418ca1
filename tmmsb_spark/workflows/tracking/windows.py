"""How tracking divides time: into windows, and into the slices that two periods are compared by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.staff import among
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.readers.records import EARLIEST, LATEST, YEARS

# Each kind of window with its pandas frequency and the form of its name. Weeks are ISO weeks.
PERIODS = {
    "day": ("D", "%Y-%m-%d"),
    "week": ("W-SUN", "%G-W%V"),
    "month": ("M", "%Y-%m"),
    "quarter": ("Q", "%Y-Q{quarter}"),
}
MAX_WINDOWS = 5000
_ADVICE = "Leave out stray dates with --since and --until"
_OPENING_PEOPLE, _OPENING_MESSAGES = 20, 50  # for each group


@dataclass(frozen=True)
class Calendar:
    """Window i lasts from ``seconds[i]`` until just before ``seconds[i + 1]``.

    The ``first`` and ``last`` times of a log are seconds since 1970, or NaN if it has no times.
    """

    names: list[str]
    seconds: np.ndarray

    @classmethod
    def of(cls, first: float, last: float, window: str, timezone: str) -> "Calendar":
        _check_times(first, last)
        zone = zone_named(timezone)
        frequency, form = PERIODS[window]
        start, end = (
            pd.Period(datetime.fromtimestamp(seconds // 1, zone).date(), frequency)
            for seconds in (first, last)
        )
        if (count := end.ordinal - start.ordinal + 1) > MAX_WINDOWS:
            raise InputError(
                f"{_span(first, last)}: {count:,} {window}s, above the limit of {MAX_WINDOWS:,} "
                f"windows. {_ADVICE}, or choose a longer --window."
            )
        starts = pd.period_range(start, end + 1).start_time
        names = [day.strftime(form).format(quarter=day.quarter) for day in starts[:-1]]
        # Not through pandas, which knows fewer zones. Of two midnights, this takes the earlier.
        midnights = (day.replace(tzinfo=zone) for day in starts.to_pydatetime())
        return cls(names, np.array([midnight.timestamp() for midnight in midnights]))

    @classmethod
    def around(cls, first: float, last: float, split: datetime) -> "Calendar":
        _check_times(first, last)
        if not first < split.timestamp() <= last:
            side = "before it" if split.timestamp() <= first else "from then on"
            raise InputError(
                f"--split is {split:%Y-%m-%d %H:%M}, but no message was sent {side}: "
                f"{_span(first, last)}. Choose a date between them."
            )
        return cls(["before", "after"], np.array([first // 1, split.timestamp(), last // 1 + 1]))

    @property
    def edges(self) -> pd.DatetimeIndex:
        return pd.to_datetime(self.seconds.astype(np.int64), unit="s", utc=True)

    def middle(self, messages: np.ndarray) -> float:
        """The start of the window that divides the ``messages`` of all windows most evenly."""
        if len(messages) == 1:
            return self.seconds[0]
        return self.seconds[1 + np.abs(2 * messages[:-1].cumsum() - messages.sum()).argmin()]


def _check_times(first: float, last: float) -> None:
    if np.isnan(first):
        raise InputError(
            "no message has a time, so there is nothing to track. "
            "Name the time's column with --timestamp-col (timestampCol in Python)."
        )
    if first < EARLIEST or last > LATEST:
        years = f"{YEARS[0]} to {YEARS[1]}"
        raise InputError(f"{_span(first, last)}, outside the years {years}. {_ADVICE}.")


def _span(first: float, last: float) -> str:
    days = [np.datetime64(int(seconds // 86400), "D") for seconds in (first, last)]
    return f"the messages run from {days[0]} to {days[1]}"


def opening_length(newcomers: np.ndarray, messages: np.ndarray, k: int) -> int:
    """How many windows it takes to have enough mail to find ``k`` groups in. All, if none do.

    Many logs begin with a trickle, and groups found in that would mean nothing.
    """
    people = np.cumsum(newcomers)
    if people[-1] < k:
        raise InputError(
            f"k is {k}, but the messages with a time have only {people[-1]} people. "
            "Choose a smaller k."
        )
    needed = max(k, min(_OPENING_PEOPLE * k, 2 * people[-1] // 3))
    enough = (people >= needed) & (np.cumsum(messages) >= _OPENING_MESSAGES * k)
    return int(enough.argmax()) + 1 if enough.any() else len(messages)


# The mail among staff before and after a date, counted in slices of time. How much the slices of
# one period differ shows how much two periods would differ by chance.

_DAY = 86_400
_MOST_SLICES = 52
_FEWEST_SLICES = 2  # in each period
_ENOUGH_WEEKS = 6  # in each period; with fewer, the slices are days


@dataclass(frozen=True)
class Slices:
    """Whole weeks or days, counted from the ``split``. Quiet ones are joined to match the rest."""

    edges: np.ndarray  # seconds since 1970
    split: float
    unit: str

    @classmethod
    def of(cls, days: np.ndarray, messages: np.ndarray, split: float) -> "Slices":
        """``days`` are from ``days_around``, and ``messages`` counts the mail between them."""
        weeks = cls._joined(days[::7], messages.reshape(-1, 7).sum(axis=1), split, "week")
        return weeks if weeks.fewest >= _ENOUGH_WEEKS else cls._joined(days, messages, split, "day")

    @classmethod
    def _joined(cls, edges: np.ndarray, messages: np.ndarray, split: float, unit: str) -> "Slices":
        used = np.flatnonzero(messages)
        usual = np.median(messages[used])
        size = max(usual, messages.sum() / _MOST_SLICES)
        starts = []
        for own in used[edges[used] < split], used[edges[used] >= split]:
            middles = messages[own].cumsum() - messages[own] / 2
            count = max(round(messages[own].sum() / size), 1)
            numbers = np.floor(count * middles / messages[own].sum())
            starts += edges[own[np.diff(numbers, prepend=-1) > 0]].tolist()
        return cls(np.array([*starts, edges[used[-1] + 1]]), split, unit)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def is_after(self) -> np.ndarray:
        return self.edges[:-1] >= self.split

    @property
    def fewest(self) -> int:
        """The slices of the period that has fewer."""
        return int(min(self.is_after.sum(), (~self.is_after).sum()))

    @property
    def can_be_compared(self) -> bool:
        return self.fewest >= _FEWEST_SLICES

    def record(self) -> dict[str, Any] | None:
        """For track.json."""
        split = datetime.fromtimestamp(self.split, UTC).isoformat()
        record = {"split": split, "unit": self.unit, "slices": len(self)}
        return record if self.can_be_compared else None


def days_around(split: float, first: float, last: float) -> np.ndarray:
    """The edges of days from before ``first`` until after ``last``, in weeks from ``split``."""
    earliest, latest = (np.array([first, last]) - split) // (7 * _DAY)
    return split + _DAY * np.arange(7 * earliest, 7 * (latest + 1) + 1)


class Conversations(NamedTuple):
    """Each message is shared among its recipients, so that a broadcast counts as one."""

    slices: np.ndarray
    senders: np.ndarray
    recipients: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, number: int, messages: Block, is_staff: np.ndarray) -> "Conversations":
        people = len(is_staff)
        kept, _ = among(messages, np.where(is_staff, np.arange(people), -1))
        shares = np.repeat(kept.weights / kept.sizes, kept.sizes)
        pairs = sparse.coo_array((shares, (kept.senders[kept.rows], kept.recipients)), [people] * 2)
        pairs.sum_duplicates()
        ends = pairs.row.astype(np.int32), pairs.col.astype(np.int32)
        return cls(np.full(pairs.nnz, number, np.int32), *ends, pairs.data)


@dataclass(frozen=True)
class SlicedMail:
    """People are numbered as in the whole log."""

    slices: Slices
    staff_messages: sparse.csr_array  # people × slices, as ``StoredModel`` counts them
    batches: Callable[[], Iterator[Conversations]]
