"""The lines of a mail server's log, out of the wrappers that syslog and other tools add."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from tmmsb_spark.logs.clean.written_times import to_iso
from tmmsb_spark.logs.files.streams import Line
from tmmsb_spark.logs.formats.common import rotation
from tmmsb_spark.logs.formats.common.base import (
    Format,
    Head,
    Layout,
    MailServer,
    QueueEvent,
    ServerLine,
    Sniffed,
    Where,
)
from tmmsb_spark.logs.records import TOO_LONG, LogRow, bad

SLOTS = ("time", "file_rank", *QueueEvent._fields)
SERVER_LOG = Format(
    name="syslog", follows=Where("follows", "true"), null_path=Where("sender", "^$")
)
BROKEN = bad("not a whole syslog line")
# Postfix's or Sendmail's queue id. rsyslog's summary and Solaris's message id may come before it.
QUEUE_ID = re.compile(
    r"(?:message repeated \d+ times: \[ ?)?(?:\[ID [^\]]*+\] )?([0-9A-Za-z]{5,}+): "
)

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_CLOCK = r"\d\d:\d\d:\d\d(?:[.,]\d++)?"
_ISO = rf"\d{{4}}-\d\d-\d\d[T ]{_CLOCK}(?:Z| ?[+-]\d\d(?::?\d\d)?)?"
# The name of a Compose service, of a Kubernetes pod, or of the file in which grep found the line.
_PREFIX = r"(?:[^\s|]++ *+\| ?|\[[^\]]*+\] |(?P<path>[^:]{1,300}+):(?:\d++:)?)"
_START = re.compile(
    rf"{_PREFIX}??"
    rf"(?:{_ISO} (?=[A-Z][a-z]{{2}} +\d|\d{{4}}-|<\d))?"  # a container's own time
    r"(?:(?:\d++ )?<\d++>(?P<version>1 )?)?"  # the length and the priority, as sent over TCP
    rf"(?:(?P<month>{'|'.join(_MONTHS)}) ++(?P<day>\d\d?) (?P<clock>{_CLOCK})"
    rf"|(?P<iso>{_ISO})"
    rf"|[A-Z][a-z]{{2}} (?P<zoned>{_ISO}(?: [A-Z]{{1,5}})?)"  # journalctl -o short-full
    r"|(?P<unix>\d{10}\.\d{6})) ",
    re.ASCII,
)
_DATA = r'\[(?:[^\]"\\]++|\\.|"(?:[^"\\]++|\\.)*+")*+\]'
_RFC_5424 = re.compile(rf"(?P<host>\S++) (?P<tag>\S++) \S++ \S++ (?:-|(?:{_DATA})++)[ \ufeff]*+")
_FACILITY = r"\w++\.\w++"
# Without a colon or a process id, a tag is known by the queue id that follows it.
_AFTER_TAG = r"\[\d++\]:?|:|(?= (?![a-z]++:)[0-9A-Za-z]{5,}+: )|(?<=exim)|(?<=exim4)"
_RFC_3164 = re.compile(
    rf"(?:<{_FACILITY}> )?(?:(?P<host>[^\s\[]*[^\s:\[]) )??(?:{_FACILITY} )??"
    rf"(?:(?P<tag>[^\s:\[]++)(?:{_AFTER_TAG})(?: ++|(?<=:))|last message repeated)"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*+m")
_ABOUT_MAIL = re.compile(r"postfix/|\b(?:to|from)=<")
_OUT_OF_ORDER_DAYS, _HALF_A_YEAR = 7, 183


def sniff(head: Head, servers: Sequence[MailServer]) -> tuple[Sniffed, bool, bool]:
    """The file as a server's log; whether most lines are syslog's; whether any are a server's."""
    lines = [line for line in head.text.split("\n") if line.strip()]
    stamped = [found for found in map(_unwrapped, lines) if found]
    events = Counter(
        server.name
        for server in servers
        for found in stamped
        if isinstance(server.read_line(found), QueueEvent)
    )
    tagged = sum(bool(found.tag) for found in stamped)
    is_sure = (len(stamped) if events else tagged) >= len(lines) / 2
    from_services = sum(bool(re.match(r"[\w.-]++ ++\| ", line)) for line in lines)
    is_possible = bool(events) or (bool(stamped) and from_services == len(lines))
    times = (found.time for found in stamped if found.time)
    file = Sniffed(
        head.source,
        Layout("syslog", SERVER_LOG.name, SLOTS),
        name=events.most_common(1)[0][0] if events else "",
        first_time=rotation.first_time(times, not any(found.path for found in stamped)),
    )
    return file, is_sure, is_possible


def rows(lines: Iterator[Line], file: Sniffed, servers: Sequence[MailServer]) -> Iterator[LogRow]:
    others, first_other = 0, 0
    for number, line in lines:
        if line is None:
            yield LogRow(number, status=TOO_LONG)
        elif line.strip() and not line.startswith("-- "):  # journalctl's own remarks
            if row := _row(number, line, file, servers):
                yield row
            else:
                others, first_other = others + 1, first_other or number
    if others:
        yield LogRow(first_other, status="other_line", rows=others)


def _row(number: int, text: str, file: Sniffed, servers: Sequence[MailServer]) -> LogRow | None:
    line = _unwrapped(text)
    if line is None:  # other programs write as they please
        return LogRow(number, status=BROKEN) if _ABOUT_MAIL.search(text) else None
    time, path = line.time, line.path
    event = next(filter(None, (server.read_line(line) for server in servers)), None)
    if not isinstance(event, QueueEvent):
        return LogRow(number, status=event) if event else None
    if time and time.startswith(rotation.NO_YEAR):
        # grep lists files by name, and so not in the order of time.
        time = rotation.dated(time, file.start, _HALF_A_YEAR if path else _OUT_OF_ORDER_DAYS)
    rank = 1000 * file.rank - (rotation.age(path) if path else 0)
    return LogRow(number, [time, str(rank), *event])


def _unwrapped(text: str) -> ServerLine | None:
    if text.startswith("{"):
        text = _from_json(text)
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    start = _START.match(text)
    if not start:
        return None
    rest = text[start.end() :].rstrip("\r\n")
    sender = (_RFC_5424 if start["version"] else _RFC_3164).match(rest)
    host, tag = (sender["host"] or "", sender["tag"] or "") if sender else ("", "")
    after_tag = rest[sender.end() :] if sender else rest
    return ServerLine(_time(start), start["path"], host, tag, after_tag, rest)


def _time(start: re.Match[str]) -> str | None:
    if start["month"]:
        month, day = _MONTHS.index(start["month"]) + 1, int(start["day"])
        return f"{rotation.NO_YEAR}{month:02}-{day:02}T{start['clock']}".replace(",", ".")
    if start["unix"]:
        return datetime.fromtimestamp(float(start["unix"]), UTC).isoformat()
    return start["iso"].replace(",", ".") if start["iso"] else to_iso(start["zoned"])[0]


def _from_json(text: str) -> str:
    """The line within a record of Docker's JSON log, of a log shipper, or of journalctl -o json."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return text
    line = record.get("log") or record.get("message") or record.get("MESSAGE")
    if not isinstance(line, str):
        return text
    if microseconds := str(record.get("__REALTIME_TIMESTAMP", "")):
        host, tag = record.get("_HOSTNAME", "-"), record.get("SYSLOG_IDENTIFIER", "-")
        line = f"{microseconds[:-6]}.{microseconds[-6:]} {host} {tag}: {line}"
    return line.encode(errors="replace").decode()
