"""How to read a log and what to keep of it. Checked on creation, without Spark."""

import codecs
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dateutil.tz import tzstr

from tmmsb_spark.errors import InputError, check_choice

DATE_ORDERS = ("day-first", "month-first")
NO_COLUMN = "none"  # for --count-col
DEFAULT_BAD_SHARE = 0.05
FEW_BAD_LINES = 2  # tolerated by default however short the log

# Java's ZoneId.SHORT_IDS, which Spark accepts as zones.
_SHORT_ZONES = {
    "ACT": "Australia/Darwin",
    "AET": "Australia/Sydney",
    "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare",
    "CNT": "America/St_Johns",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris",
    "EST": "-05:00",
    "HST": "-10:00",
    "IET": "America/Indiana/Indianapolis",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "MIT": "Pacific/Apia",
    "MST": "-07:00",
    "NET": "Asia/Yerevan",
    "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix",
    "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal",
    "VST": "Asia/Ho_Chi_Minh",
}
_OFFSET = re.compile(r"(?:UTC?|GMT)?([+-])(\d\d?)(?::?([0-5]\d|(?<=:)\d)(?::?([0-5]\d))?)?")
_LARGEST_OFFSET = timedelta(hours=18)
_SYSTEM_V = re.compile(r"SystemV/([A-Z]ST(\d\d?)([A-Z]DT)?)")  # known to Java alone


@dataclass
class ReadOptions:
    """The flags of the same names; docs/logs.md describes them."""

    format: str = "auto"
    sender_col: str | None = None
    recipients_col: Sequence[str] = ()
    timestamp_col: str | None = None
    id_col: str | None = None
    count_col: str | None = None
    encoding: str | None = None
    timezone: str = "UTC"
    date_order: str | None = None
    year: int | None = None
    max_bad_share: float | None = None
    since: str | date | None = None
    until: str | date | None = None
    aliases: str | os.PathLike[str] | None = None
    domain: Sequence[str] = ()
    exclude: Sequence[str] = ()
    max_recipients: int | None = None
    min_activity: int | None = None
    min_sent: int | None = None
    pseudonym_key: str | os.PathLike[str] | None = None
    join_plus_tags: bool = False

    def __post_init__(self) -> None:
        self.recipients_col = _listed(self.recipients_col)
        self.domain = [name.lower().lstrip("*@.") for name in _listed(self.domain)]
        self.exclude = [pattern.lower() for pattern in _listed(self.exclude)]
        check_choice("--date-order", self.date_order or DATE_ORDERS[0], DATE_ORDERS)
        for name in self.domain:
            if not re.fullmatch(r"[\w.-]+", name):
                raise InputError(f"--domain {name!r} is not a domain. Write it as example.com.")
        for flag, value, least, most in [
            ("--year", self.year, 1970, 2200),
            ("--max-bad-share", self.max_bad_share, 0, 1),
            ("--max-recipients", self.max_recipients, 1, 10**9),
            ("--min-activity", self.min_activity, 1, 10**9),
            ("--min-sent", self.min_sent, 1, 10**9),
        ]:
            if value is not None and not (
                isinstance(value, int | float) and least <= value <= most
            ):
                raise InputError(f"{flag} must be a number from {least} to {most}, not {value!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"--encoding {self.encoding!r} is unknown. Use a name such as utf-8 or cp1251."
            ) from None
        since, until = self.span
        if since and until and since >= until:
            raise InputError(f"--since {self.since} must be earlier than --until {self.until}.")

    @property
    def counts_activity(self) -> bool:
        return bool(self.min_activity or self.min_sent)

    def without_filters(self) -> "ReadOptions":
        people = replace(
            self, aliases=None, domain=(), exclude=(), min_activity=None, min_sent=None
        )
        return replace(people, since=None, until=None, max_recipients=None)

    @property
    def span(self) -> tuple[datetime | None, datetime | None]:
        zone = zone_named(self.timezone)
        return instant("--since", self.since, zone), instant("--until", self.until, zone)


def tolerance(max_bad_share: float | None) -> tuple[int, float]:
    """How many bad rows any log may have, and what share of its rows."""
    return (FEW_BAD_LINES, DEFAULT_BAD_SHARE) if max_bad_share is None else (0, max_bad_share)


def _listed(values: str | Sequence[str] | None) -> list[str]:
    items = [values] if isinstance(values, str) else values or []
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def zone_named(name: str) -> tzinfo:
    """Any zone that Spark takes, with Java's signs: UTC+8 is east, and Etc/GMT+8 is west."""
    name = _SHORT_ZONES.get(name, name)
    if name in ("UTC", "UT", "Z"):
        return UTC
    if written := _OFFSET.fullmatch(name):
        hours, minutes, seconds = map(int, written.groups("0")[1:])
        offset = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        if offset <= _LARGEST_OFFSET:
            return timezone(offset if written[1] == "+" else -offset)
    if old := _SYSTEM_V.fullmatch(name):
        return tzstr(f"{old[1]},M4.5.0,M10.5.0") if old[3] else zone_named(f"-{old[2]}")
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone {name!r} is unknown. Use a name such as Europe/Paris, or +01:00."
        ) from None


def instant(flag: str, value: str | date | None, zone: tzinfo) -> datetime | None:
    if value is None:
        return None
    text = str(value).strip()
    first_day = {len("2024"): "-01-01", len("2024-03"): "-01"}.get(len(text), "")
    try:
        moment = datetime.fromisoformat(text + first_day)
    except ValueError:
        raise InputError(
            f"{flag} {text!r} is not a date. Write it as 2024-03-31 or 2024-03-31T09:00."
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)
