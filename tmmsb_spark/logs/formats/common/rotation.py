"""Put a server's rotated logs in order, and give a year to syslog times, which have none."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

from tmmsb_spark.logs.files.sources import Source
from tmmsb_spark.logs.formats.common.base import Sniffed

# A time without a year is written "--MM-DDThh:mm:ss", as ISO 8601 has it.
NO_YEAR = "--"
_LEAP_YEAR = 2000
_ROTATED = re.compile(r"(?:\.\d{1,3})?(?:\.(?:gz|bz2|xz|zst))?$")

Day = tuple[int, int, int]  # as a date, but February may have 29 days in any year


def dated(time: str, start: date, days_before: int) -> str:
    """``time`` in the twelve months that begin ``days_before`` the start of its file."""
    month, day = int(time[2:4]), int(time[5:7])
    ahead = (month - start.month) * 31 + day - start.day
    year = start.year + (ahead < -days_before) - (ahead >= 12 * 31 - days_before)
    return f"{year}{time[1:]}"


def first_time(times: Iterable[str], is_in_order: bool) -> str:
    """The time at which a file starts, from those in its head."""
    valid = list(filter(_is_valid, times))
    yearless = {_day(time): time for time in reversed(valid) if time.startswith(NO_YEAR)}
    if yearless and not is_in_order:
        return yearless[_first_and_last(sorted(yearless))[0]]
    return valid[0] if valid else f"{NO_YEAR}01-01T00:00:00"


def age(name: str) -> int:
    """How many times a file was rotated: mail.log.2 precedes mail.log.1, and that mail.log."""
    number = re.search(r"\.(\d{1,3})(?:\.\w+)?$", name)
    return int(number[1]) + 1 if number else 0


def put_in_order(files: Sequence[Sniffed], year: int | None) -> None:
    """Give each file its ``rank`` and its ``start``, with a year where its first time has none.

    The newest file of each series starts as late as its modification time allows, and each older
    one as late as its own time and the file after it allow. ``year`` moves them all, so that the
    first starts in it.
    """
    series = defaultdict(list)
    for file in files:
        if file.first_time.startswith(NO_YEAR):
            series[_ROTATED.sub("", file.source.name)].append((file.source, _day(file.first_time)))
    chains = list(map(_newest_first, series.values()))
    years: dict[str, int] = {}
    for chain in chains:
        # Files that were copied on one day may be much older. They end at their longest pause.
        limit = _limit(chain[0][0])
        _, last = _first_and_last(sorted({c[0][1] for c in chains if _limit(c[0][0]) == limit}))
        limit = (_latest(last, limit), last.month, last.day)
        for source, day in chain:
            years[source.uri] = _latest(day, min(limit, _limit(source)))
            limit = (years[source.uri], day.month, day.day)
    shift = year - min(years.values()) if years and year else 0
    if years and year is None:
        files[0].notes.append(
            f"Syslog times have no year; the files' dates put the start in {min(years.values())} "
            "(see --year)."
        )

    def start(file: Sniffed) -> str:
        uri, time = file.source.uri, file.first_time
        return f"{years[uri] + shift}{time[1:]}" if uri in years else time

    ordered = sorted(files, key=lambda f: (start(f), -age(f.source.name), f.source.name))
    for rank, file in enumerate(ordered):
        file.rank = rank
        file.start = date.fromisoformat(start(file)[:10].replace("02-29", "02-28"))


def _newest_first(series: list[tuple[Source, date]]) -> list[tuple[Source, date]]:
    """By rotation number; but parts that were numbered upwards lie closer the other way round."""
    chain = sorted(series, key=lambda file: age(file[0].name))

    def span(files: list[tuple[Source, date]]) -> int:
        return sum((newer - older).days % 366 for (_, newer), (_, older) in pairwise(files))

    has_live_file = age(chain[0][0].name) == 0
    return chain if has_live_file else min(chain, chain[::-1], key=span)


def _limit(source: Source) -> Day:
    """The last day on which a file may start: by a date in its name, or when it was changed."""
    if named := re.search(r"[-._](20\d\d)-?([01]\d)-?([0-3]\d)(?:\d\d)?(?:\.\w+)*$", source.name):
        return int(named[1]), int(named[2]), int(named[3]) + 1
    changed = datetime.fromtimestamp(source.modified, UTC) + timedelta(days=1)  # in any zone
    return changed.year, changed.month, changed.day


def _latest(day: date, limit: Day) -> int:
    """The last year in which this day of the year is not after ``limit``."""
    return limit[0] - ((day.month, day.day) > limit[1:])


def _day(time: str) -> date:
    return date.fromisoformat(f"{_LEAP_YEAR}{time[1:7]}" if time.startswith(NO_YEAR) else time[:10])


def _first_and_last(days: Sequence[date]) -> tuple[date, date]:
    """Of sorted days without a year, those after and before the longest gap around the calendar."""
    gaps = [(day - days[i - 1]).days % 366 for i, day in enumerate(days)]
    cut = gaps.index(max(gaps))
    return days[cut], days[cut - 1]


def _is_valid(time: str) -> bool:
    try:
        _day(time)
    except ValueError:
        return False
    return True
