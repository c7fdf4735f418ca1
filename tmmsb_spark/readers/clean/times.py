"""Times of any type and spelling, as microseconds since 1970. What is unreadable is NaN.

Arrow converts a column of ISO times or numbers at once. Otherwise each distinct text goes to
``fromisoformat`` or to dateutil, once the words and zone names that dateutil misreads are gone.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from tmmsb_spark.people.identities import canonical
from tmmsb_spark.readers.clean.arrays import coded, listed, looked_up
from tmmsb_spark.readers.clean.values import as_text
from tmmsb_spark.readers.records import EARLIEST, LATEST, NOTHING, Seen

ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d++)?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?)?"
NUMBER = r"-?\d{1,19}(?:\.\d*+)?(?:[eE]\+?\d\d?)?"
_LONGEST = 300
# Neither library knows abbreviations. These have their usual meaning in mail: CST is America's, as
# in RFC 5322, and BST is Britain's. Any other, such as IST, makes a time unreadable.
_ZONE_HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_MINUTES = re.compile(r"(?<=\d):(\d\d?)(?::(\d\d?)(?:[.,](\d+))?)?", re.ASCII)
_COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T _]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?))?"
_IS_COMPACT = re.compile(_COMPACT, re.IGNORECASE).fullmatch
_DOT_NET = re.compile(r"\\?/date\((-?\d+)(?:[+-]\d{4})?\)\\?/", re.IGNORECASE)
_COMMENT = re.compile(r"[(\[][^()\[\]]*+[)\]]")  # the innermost, if they nest
_ZONE_NAME = re.compile(r"(?<![A-Z])[A-Z]{2,}(?:/[A-Z][\w+-]*)+")
_OFFSET = re.compile(r"(:00(?: ?[AP]M)?) ?[A-Z]{0,5} ?([+-]\d\d?(?::?\d\d)?)\b[^\d]*")
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([./ -]) ?(\d\d?)[./ -] ?\d{2,4}(?![\d:])")
_SPOKEN_CLOCK = re.compile(r"\b(\d\d?)(?: ?h ?(\d\d)\b|[:.](\d\d(?::\d\d)?) Uhr)")
# It comes first, before a whole date. "Mar" is a Tuesday in three languages.
_WEEKDAY = re.compile(
    r"^[^\W\d]+(?:\.?,|\.? (?=\d+[-/.]\d+[-/.]\d"
    r"|\d\d?\W+(?:DE )?[^\W\d]{3,}\W+(?:DE )?\d+(?![\d:])))"
)
_WORD = re.compile(r"[^\W\d]+|@")
_HALF_DAY = re.compile(r"\b([AP])\. ?M\b\.?")
_AFTERNOON = re.compile("PM|下午|午後|오후")
_PLACEHOLDER_YEAR = re.compile(r"(?<! [+-])\b00\d\d\b")  # dateutil would read 0001 as 2001


# In the languages that docs/logs.md lists, without accents.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari stycznia января январь",
    "february fevrier februar febrero febbraio fevereiro februari lutego февраля февраль",
    "march mars marz maerz mrz marzo marco maart mrt marts marca марта",
    "april avril abril aprile kwietnia апреля апрель",
    "may mai mayo maggio maio mei maj maja мая маи",
    "june juin juni junio giugno junho czerwca июня июнь",
    "july juillet juli julio luglio julho lipca июля июль",
    "august aout agosto augustus augusti sierpnia августа",
    "september septembre septiembre settembre setembro wrzesnia сентября сентябрь",
    "october octobre oktober octubre ottobre outubro pazdziernika октября октябрь",
    "november novembre noviembre novembro listopada ноября ноябрь",
    "december decembre dezember diciembre dicembre dezembro grudnia декабря декабрь",
)


@lru_cache(maxsize=4096)
def _month(word: str) -> int | None:
    """Of a whole name, or of three or more letters with which only one month's names start."""
    start = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", word.lower()))
    found = [n for n, names in enumerate(_MONTHS, start=1) if f" {start}" in f" {names}"]
    return found[0] if len(found) == 1 and len(start) >= 3 else None


class _Words(parser.parserinfo):
    def month(self, name: str) -> int | None:
        return _month(name)

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """The POSIX rule, where dateutil's own depends on today's date."""
        if year >= 100 or century_specified:
            return year
        return year + (2000 if year < 69 else 1900)


_PARSER = parser.parser(_Words())


def number_style(samples: Sequence[str], column: str) -> str:
    """What the numbers in a time column count: "unix", "compact" (20240131) or "serial" days."""
    numbers = [text for text in samples if re.fullmatch(NUMBER, text)]
    if numbers and all(_IS_COMPACT(text) and len(text) != 12 for text in numbers):
        return "compact"
    in_range = numbers and all(30_000 <= float(text) < 60_000 for text in numbers)  # 1982 to 2064
    is_date = "date" in column or any("." in text for text in numbers)
    return "serial" if in_range and is_date else "unix"


def to_iso(
    text: str, day_first: bool | None = None, numbers: str = "unix"
) -> tuple[str | None, Seen]:
    """The time, with its offset if it has one, and what it shows of the order of day and month."""
    moment, order = _moment(text, day_first, numbers)
    return moment.isoformat() if moment else None, order


def _moment(text: str, day_first: bool | None, numbers: str) -> tuple[datetime | None, Seen]:
    text = text[:_LONGEST].strip()
    if not text.isascii() or "h" in text:
        text = _SPOKEN_CLOCK.sub(r"\1:\2\3", canonical(text))
    try:
        if milliseconds := _DOT_NET.fullmatch(text):
            return datetime.fromtimestamp(int(milliseconds[1]) / 1000, UTC), NOTHING
        if numbers == "serial" and re.fullmatch(NUMBER, text):
            seconds = timedelta(seconds=round(float(text) * 86_400))
            return datetime(1899, 12, 30) + seconds, NOTHING
        if compact := _IS_COMPACT(text):
            text = "{}-{}-{} {}:{}:{} ".format(*compact.groups("0")) + (compact[7] or "")
        return _by_the_hour(text, day_first)
    except (ValueError, ArithmeticError, OSError):
        return None, NOTHING


def _by_the_hour(text: str, day_first: bool | None) -> tuple[datetime | None, Seen]:
    """dateutil is slow, so it reads each hour once, and the minutes are put back here."""
    clock = _MINUTES.search(text)
    hour_text = f"{text[: clock.start()]}:00:00{text[clock.end() :]}" if clock else text
    moment, order = _parsed(hour_text, day_first)
    if moment and clock:
        minute, second, part = clock.groups("0")
        microsecond = int(part.ljust(6, "0")[:6])
        moment = moment.replace(
            minute=int(minute), second=min(int(second), 59), microsecond=microsecond
        )
    return moment, order


@lru_cache(maxsize=1 << 16)
def _parsed(text: str, day_first: bool | None) -> tuple[datetime | None, Seen]:
    try:
        text = _HALF_DAY.sub(r"\1M", " ".join(text.upper().replace('"', " ").split()))
        text, named_zone = _without_zone_names(text)
        text = _without_joining_words(text)
        order, is_day_first = _order(text, day_first)
        # dateutil fills in what is missing, so a whole date is one that no default changes.
        moment, again = (
            _PARSER.parse(text, default, tzinfos=_zone, dayfirst=is_day_first)  # type: ignore[call-overload]
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        if moment != again or _PLACEHOLDER_YEAR.search(text):
            return None, NOTHING
        return (moment if moment.tzinfo else moment.replace(tzinfo=named_zone)), order
    except (ValueError, ArithmeticError, TypeError, IndexError):  # dateutil raises each of these
        return None, NOTHING


def _without_zone_names(text: str) -> tuple[str, tzinfo | None]:
    """The text for dateutil, and the zone that applies if that has no offset of its own."""
    comment = _COMMENT.search(text)
    name = _ZONE_NAME.search(text)
    zone = _zones().get(name[0]) if name else None
    while _COMMENT.search(text):
        text = _COMMENT.sub(" ", text)
    text = text.partition("(")[0]  # one that was truncated
    if name and zone:
        text = text.replace(name[0], " ")
    # A written offset wins over the names around it. dateutil would turn "GMT+2" into -02:00.
    text = _OFFSET.sub(r"\1 \2 ", text, count=1)
    if zone:
        return text, ZoneInfo(zone)
    abbreviation = comment[0].strip("()[] ") if comment else ""
    return text, _zone(abbreviation, None) if abbreviation in _ZONE_HOURS else None


def _without_joining_words(text: str) -> str:
    """Before the clock only a month's name matters, in "Mo, 3. Juni 2024 um 9:00" and the like."""

    def month_only(word: re.Match[str]) -> str:
        if _AFTERNOON.search(word[0]):
            raise ValueError("the half of the day comes first")
        return word[0] if _PARSER.info.month(word[0]) else " "

    date, colon, rest = _WEEKDAY.sub("", text).partition(":")
    return _WORD.sub(month_only, date) + colon + rest


def _order(text: str, day_first: bool | None) -> tuple[Seen, bool]:
    """What a date such as 03/04/2024 shows of its order, and whether to read the day first."""
    date = _NUMERIC_DATE.search(text)
    if not date:
        return NOTHING, False
    first, second = int(date[1]), int(date[3])
    if date[2] == "." and second <= 12 and first <= 12:  # the day first, unless told otherwise
        return NOTHING, day_first is not False
    if max(first, second) > 12:
        return (Seen.DAY_FIRST if first > 12 else Seen.MONTH_FIRST), first > 12
    return (NOTHING if first == second else Seen.EITHER_FIRST), bool(day_first)


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    if name is None:
        return None
    if name not in _ZONE_HOURS:
        raise ValueError("an unknown zone")
    return timezone(timedelta(hours=_ZONE_HOURS[name]))


@cache
def _zones() -> dict[str, str]:
    return {name.upper(): name for name in available_timezones()}


_EPOCH, _UTC_EPOCH = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_QUARTER_HOUR = 900e6  # clocks change on one
_COUNTED_FROM_ZERO = 1e14  # about three years
_BEFORE_ZONE = re.compile(" (?=[-+ZU])")
_IS_ISO, _IS_NUMBER = (re.compile(pattern, re.ASCII).fullmatch for pattern in (ISO, NUMBER))


@dataclass(frozen=True)
class TimeStyle:
    zone: tzinfo  # of times that have none
    numbers: str = "unix"  # see number_style
    day_first: bool | None = None  # None where nothing has settled it


def instants(
    cells: pa.Array, style: TimeStyle, clocks: pa.Array | None = None
) -> tuple[np.ndarray, Seen]:
    """The times, and what they show of the order of day and month.

    ``clocks`` holds times of day, which complete the cells that have only a date.
    """
    if clocks is not None:
        cells = _completed(*(pc.utf8_trim_whitespace(as_text(part)) for part in (cells, clocks)))
    cells = _typed(cells, style)
    if pa.types.is_timestamp(cells.type):
        ticks = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
        times = ticks.to_numpy(zero_copy_only=False).astype(float)
        return _in_zone(times, np.full(len(times), cells.type.tz is None), style.zone), NOTHING
    if pa.types.is_floating(cells.type):
        return _from_unix(cells.to_numpy(zero_copy_only=False)), NOTHING
    codes, distinct = coded(cells)
    found = [_read(text.strip(), style) for text in listed(distinct)]
    numbers, times, is_naive, orders = np.array(found, float).reshape(-1, 4).T
    times = np.fmin(_from_unix(numbers), _in_zone(times, is_naive > 0, style.zone))
    return looked_up(times, codes, np.nan), Seen(int(np.bitwise_or.reduce(orders.astype(int))))


def is_midnight(times: np.ndarray, zone: tzinfo) -> np.ndarray:
    """In this zone or in UTC. Times that count from zero, as an edge list's may, have none."""
    found = np.zeros(len(times), bool)
    rows = np.flatnonzero((times % _QUARTER_HOUR == 0) & (np.abs(times) > _COUNTED_FROM_ZERO))
    quarters, own = np.unique(times[rows], return_inverse=True)
    moments = (_UTC_EPOCH + timedelta(microseconds=at) for at in quarters)
    clocks = ((moment.time(), moment.astimezone(zone).time()) for moment in moments)
    found[rows] = np.array([time.min in both for both in clocks], bool)[own]
    return found


def clocks_seen(times: np.ndarray, midnights: np.ndarray) -> Seen:
    found = Seen.MIDNIGHTS if midnights.any() else NOTHING
    return found | (Seen.TIMES_OF_DAY if (~midnights & ~np.isnan(times)).any() else NOTHING)


def _completed(dates: pa.Array, clocks: pa.Array) -> pa.Array:
    days = pc.replace_substring_regex(dates, r"[T ]00?:00(:00(\.0+)?)?$| 12:00(:00)? AM$", "")
    has_clock = pc.match_substring_regex(clocks, r"^\d\d?:\d\d").fill_null(False)
    needs_it = pc.and_not(has_clock, pc.match_substring(days, ":"))
    return pc.if_else(needs_it, pc.binary_join_element_wise(days, clocks, " "), dates)


def _typed(cells: pa.Array, style: TimeStyle) -> pa.Array:
    """Timestamps or Unix times where the whole column converts so, else text."""
    if pa.types.is_timestamp(cells.type):
        return cells
    texts = as_text(cells)
    kinds = [pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.float64()]
    written = pc.if_else(pc.equal(texts, ""), None, texts)
    for kind in kinds if style.numbers == "unix" else []:
        with suppress(pa.ArrowInvalid):
            written[:100].cast(kind)  # a failing cast is slow, so try a few cells first
            return written.cast(kind)
    return texts


def _read(text: str, style: TimeStyle) -> tuple[float, float, bool, int]:
    """A Unix time; or microseconds, whether they lack a zone, and the order that was seen."""
    if style.numbers == "unix" and _IS_NUMBER(text):
        return float(text), np.nan, False, 0
    moment, order = None, NOTHING
    if not _IS_ISO(text):
        moment, order = _moment(text, style.day_first, style.numbers)
    else:
        with suppress(ValueError):
            moment = datetime.fromisoformat(_BEFORE_ZONE.sub("", text).replace("UTC", "Z"))
    if moment is None:
        return np.nan, np.nan, False, 0
    is_naive = moment.tzinfo is None
    return np.nan, (moment - (_EPOCH if is_naive else _UTC_EPOCH)) / _MICROSECOND, is_naive, order


def _from_unix(numbers: np.ndarray) -> np.ndarray:
    """Seconds, milliseconds, microseconds or nanoseconds: the size tells which."""
    size = np.abs(numbers)
    units = np.select([size < 1e10, size < 1e13, size < 1e16], [1e6, 1e3, 1], 1e-3)
    return _plausible(np.floor(numbers * units + 0.5))


def _in_zone(times: np.ndarray, is_naive: np.ndarray, zone: tzinfo) -> np.ndarray:
    times = _plausible(times)
    local = is_naive & ~np.isnan(times)
    if zone is not UTC and local.any():
        quarters, own = np.unique(times[local] // _QUARTER_HOUR, return_inverse=True)
        offsets = [zone.utcoffset(_EPOCH + timedelta(minutes=15 * at)) for at in quarters]
        times[local] -= np.array(offsets, "timedelta64[us]").astype(float)[own]
    return times


def _plausible(times: np.ndarray) -> np.ndarray:
    return np.where((times >= EARLIEST * 1e6) & (times < LATEST * 1e6), times, np.nan)
