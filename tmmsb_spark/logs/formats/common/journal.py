"""An Exchange journal report, which stands for the message that its text describes."""

import email
import re
from collections.abc import Iterator
from email.message import Message

from tmmsb_spark.logs.files.streams import Line
from tmmsb_spark.logs.formats.common.mail_headers import Headers, read_headers
from tmmsb_spark.logs.records import MAX_LINE, MAX_NESTING

_FIELD = re.compile(
    r"^(sender|on-behalf-of|message-id|to|cc|bcc|recipient):[ \t]*+(.*)", re.IGNORECASE | re.M
)
_FIRST_ADDRESSED = re.compile(r", *+(?:expanded|forwarded): *+", re.IGNORECASE)
_ATTACHMENT = re.compile(r"content-type: *+message/rfc822", re.IGNORECASE)
_MULTIPART = re.compile(r"^content-type: *+multipart/", re.IGNORECASE | re.M)


def is_report(headers: Headers) -> bool:
    return (
        "x-ms-journal-report" in headers
        or headers.first("content-identifier").lower().startswith("exjournal")
        or "@journal.report.generator" in headers.first("message-id")
    )


def read_report(headers: Headers, body: Iterator[Line]) -> tuple[Headers, dict[str, str | None]]:
    """The attached message's headers, and the report's cells: none if it names no recipient."""
    start, original = _up_to_the_original(body)
    fields = Headers()
    for name, value in _FIELD.findall(_text(headers, start)):
        fields.setdefault(name.lower(), []).append(value.strip())
    listed = [text for name in ("to", "cc", "bcc", "recipient") for text in fields.get(name, [])]
    entries = [_FIRST_ADDRESSED.split(text) for text in listed]
    recipients = [entry[0] for entry in entries]
    # Mail may be forwarded and also kept, and then the mailbox is a recipient too.
    delivered = {address.lower() for address in recipients}
    lists = [name for entry in entries for name in entry[1:] if name.lower() not in delivered]
    author = original.first("from") if "@" in original.first("from") else ""
    cells: dict[str, str | None] = {
        "id": fields.message_id() or original.message_id(),
        "sender": fields.first("on-behalf-of") or author,
        "other_sender": fields.first("sender"),
        "return_path": fields.first("sender"),
        "to": ";".join(recipients),
        "lists": ";".join(lists),
    }
    return original, cells if listed else {}


def _up_to_the_original(body: Iterator[Line]) -> tuple[str, Headers]:
    """The body before the attached message, and that message's headers. The rest stays unread."""
    start, room = [], MAX_LINE
    for _, line in body:
        if line is None or (room := room - len(line)) < 0:
            break
        start.append(line)
        if _ATTACHMENT.match(line):
            read_headers(body)  # the rest of the attachment's own
            return "".join(start), read_headers(body) or Headers()
    return "".join(start), Headers()


def _text(headers: Headers, body: str) -> str:
    """The first plain part, out of base64 or quoted-printable."""
    if len(_MULTIPART.findall(body)) > MAX_NESTING:
        return ""
    names = "content-type", "content-transfer-encoding"
    head = "".join(f"{name}: {headers.first(name)[:1000]}\n" for name in names if name in headers)
    try:
        parts = email.message_from_bytes(f"{head}\n{body}".encode(errors="replace")).walk()
        plain = next((part for part in parts if part.get_content_type() == "text/plain"), None)
        return "" if plain is None else _decoded(plain)
    except (ValueError, LookupError, TypeError, RecursionError):
        return ""


def _decoded(part: Message) -> str:
    content = part.get_payload(decode=True)
    charset = part.get_content_charset("utf-8")
    text = content.decode(charset, "replace") if isinstance(content, bytes) else ""
    return text.lstrip("\ufeff").encode(errors="replace").decode()
