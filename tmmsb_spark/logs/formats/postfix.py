"""Postfix's syslog lines."""

import re

from tmmsb_spark.logs.formats.common.base import MailServer, QueueEvent, ServerLine
from tmmsb_spark.logs.formats.common.syslog import BROKEN, QUEUE_ID

_ADDRESS = r'(?:"(?:[^"\\]|\\.)*+")?[^>]*+'
_EVENT = re.compile(
    r"(?P<start>client=|uid=\d+ from=)"
    r"|message-id=(?P<id><[^>]*+>|[^\s\]]*+)"
    rf"|from=<(?P<from>{_ADDRESS})>, (?:size|status)="
    rf"|to=<(?P<to>{_ADDRESS})>,(?: orig_to=<(?P<original>{_ADDRESS})>,)? (?:relay|status|delay)="
    r"|(?P<removed>removed)\b"
    r"|(?P<rejected>(?:milter-)?(?:reject|discard)): "
)
_DELAY = re.compile(r", delay=([0-9]{1,9}(?:\.[0-9]++)?),")
_HANDED_TO = re.compile(r"status=sent \(.{0,2000}(?:queued|forwarded) as ([0-9A-Za-z]++)")


def _read_line(line: ServerLine) -> QueueEvent | str | None:
    queued = QUEUE_ID.match(line.text) if "/" in line.tag or "postfix" in line.tag else None
    if not queued:
        return None
    event = _EVENT.match(line.text, queued.end())
    if not event:
        return BROKEN if line.text.startswith(("to=<", "from=<"), queued.end()) else None
    if queued[1] == "NOQUEUE":
        return "rejected" if event["rejected"] else None
    status = line.text.find("status=", event.start()) if event["to"] is not None else -1
    handed = _HANDED_TO.match(line.text, status) if status >= 0 else None
    delay = _DELAY.search(line.text, event.start(), status) if status >= 0 else None
    return QueueEvent(
        line.host,
        queued[1],
        event=event.lastgroup if event.lastgroup in ("start", "removed", "rejected") else None,
        message_id=event["id"],
        sender=event["from"],
        to=event["to"],
        original=event["original"],
        handed_to=handed[1] if handed else None,
        delay=delay[1] if delay else None,
    )


FORMAT = MailServer("postfix", _read_line)
