"""Sendmail's syslog lines."""

import re

from tmmsb_spark.logs.formats.common.base import MailServer, QueueEvent, ServerLine
from tmmsb_spark.logs.formats.common.syslog import BROKEN, QUEUE_ID

_TAG = re.compile(r"sendmail|^sm-")
_FROM = re.compile(r"from=(.*?), (?:size|class|nrcpts)=")
_MESSAGE_ID = re.compile(r", msgid=(<[^>]*+>|[^,]*+)")
_TO = re.compile(r"to=(.*?)(?: \[more\])?, (?:ctladdr|x?delay|mailer|pri|relay|dsn|stat)=")
_RECIPIENT = re.compile(r'(?:"(?:[^"\\]++|\\.)*+"?|[^,"]++)++')
_BOUNCE = re.compile(r"([0-9A-Za-z]{5,}+): (?:DSN|return to sender|(?:sender|postmaster) notify):")
_WHOLE_MESSAGE = r"Milter(?: \([^)]*+\))?: (?:data|header|eoh|body)|ruleset=check_(?:data|eo[hm])"
_REFUSED = re.compile(rf"(?:{_WHOLE_MESSAGE}),.*(?:reject=|discard)")
_HANDED_TO = re.compile(r"stat=Sent \((?:.{0,500}queued as |(?=\w++ Message accepted))(\w++)")
_TO_THIS_HOST = re.compile(r"mailer=relay,.{0,200}relay=(?:\[127\.0\.0\.1\]|localhost)")


def _read_line(line: ServerLine) -> QueueEvent | str | None:
    queued = QUEUE_ID.match(line.text) if _TAG.search(line.tag) else None
    if not queued:
        return None
    entry, text = QueueEvent(line.host, queued[1]), line.text[queued.end() :]
    if sender := _FROM.match(text):
        return _arrival(entry, sender[1], text)
    if recipients := _TO.match(text):
        return _delivery(entry, recipients[1], text)
    if text.startswith(("from=", "to=")):
        return BROKEN
    if bounce := _BOUNCE.match(text):  # it gets a queue id, but no "from=" line
        return QueueEvent(line.host, bounce[1], sender="")
    if _REFUSED.match(text):
        return entry._replace(event="refused")
    return "rejected" if "reject=" in text else None


def _arrival(entry: QueueEvent, sender: str, text: str) -> QueueEvent:
    message_id = _MESSAGE_ID.search(text)
    entry = entry._replace(
        event="refused" if re.search(r", nrcpts=0\b", text) else None,
        message_id=message_id[1] if message_id else None,
    )
    if sender.startswith("<") or not sender:
        return entry._replace(sender=sender.strip("<>"))
    # A local submission is logged twice, first as the user typed it. The second spelling wins.
    return entry._replace(other_sender=sender)


def _delivery(entry: QueueEvent, listed: str, text: str) -> QueueEvent:
    written = [name.strip().removeprefix("\\") for name in _RECIPIENT.findall(listed)]
    people = [name for name in written if not name.lstrip('"').startswith(("|", "/", ":"))]
    is_submission = _TO_THIS_HOST.search(text)
    unqualified = [name for name in people if is_submission and "@" not in name]
    handed = _HANDED_TO.search(text)
    return entry._replace(
        to=";".join(people),
        lists=";".join(unqualified) or None,
        handed_to=handed[1] if handed else None,
    )


FORMAT = MailServer("sendmail", _read_line)
