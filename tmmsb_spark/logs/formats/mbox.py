"""mbox: many messages in one file, each after a line that starts with "From ".

A mailing list's archive without To, as Mailman 2's Pipermail writes it, is read as a forum.
"""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

from tmmsb_spark.logs.files.streams import Line, lines
from tmmsb_spark.logs.formats.common import drafts, stored_mail
from tmmsb_spark.logs.formats.common.base import FileFormat, Head, Layout, Sniffed
from tmmsb_spark.logs.formats.common.mail_headers import Headers, read_headers
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.records import LogRow, NotALog

# Bodies hold lines that start with "From " too, so the date and the next line must fit as well.
_SEPARATOR = (
    r'From (?:-(?: [^\r\n]{0,80})?|(?:"[^"\r\n]{0,200}")?\S{0,300}(?: at \S{1,200})? {1,9}'
    r"(?:[A-Z][a-z]{2},? {1,2})?(?:[A-Z][a-z]{2} {1,2}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,2}"
    r"\d\d?:\d\d[^\r\n]{0,80})?\r?\n(?:[!-9;-~]{1,200}:|>From )"
)
SEPARATOR = re.compile(_SEPARATOR)
BOUNDARY = re.compile(rf"\n(?={_SEPARATOR})".encode())

_SAMPLE = 50
_DELIVERED = re.compile(r" (?:[A-Z][a-z]{2} {1,2}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,2}\d\d?:.*")


def _messages(text: TextIO, path: str) -> Iterator[tuple[Headers | None, LogRow]]:
    remaining, previous, is_draft = lines(text), "", drafts.is_draft_mbox(path)

    def own_lines() -> Iterator[Line]:  # headers may run straight into the next separator
        nonlocal previous
        for number, line in remaining:
            previous = line or ""
            if previous.startswith("From ") and SEPARATOR.match(previous + "Header:"):
                return
            yield number, line

    for number, line in remaining:
        before, previous = previous, line or ""
        if before.startswith("From ") and SEPARATOR.match(before + previous):
            own, delivered = own_lines(), _DELIVERED.search(before)
            headers = read_headers(own, line)
            time = delivered[0] if delivered else ""
            yield headers, stored_mail.message_row(number - 1, headers, own, is_draft, time)


def _sniff(head: Head, options: ReadOptions) -> Sniffed | None:
    is_mbox = SEPARATOR.match(head.text.lstrip())
    if options.format == "pipermail" or (is_mbox and _is_forum(head)):
        layout = Layout("text", FORMAT.name, (*stored_mail.SLOTS, "parent"))
        return Sniffed(head.source, layout, name="pipermail")
    if options.format != "mbox" and not is_mbox:
        return None
    if not SEPARATOR.search(head.text):
        raise NotALog(f"{head.source.name} has no mbox 'From ' line. Leave out --format.")
    return Sniffed(head.source, Layout("text", FORMAT.name, stored_mail.SLOTS))


def _is_forum(head: Head) -> bool:
    sample = islice(_messages(io.StringIO(head.text), head.source.path), _SAMPLE)
    found = [headers for headers, row in sample if headers and not row.status]
    # Takeout's chats have no To either, and nor has a message cut off by the end of the head.
    posts = [
        headers
        for headers in found
        if not headers.has_recipients
        and "x-gmail-labels" not in headers
        and headers.keys() >= {"from", "message-id"}
    ]
    return len(posts) > len(found) / 2


def _read(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    for headers, row in _messages(text, file.source.path):
        if "parent" in file.layout.slots and headers and row.cells:
            parent = None if headers.has_recipients else headers.message_id("in-reply-to")
            row = row._replace(cells=[*row.cells, parent or None])
        yield row


FORMAT = FileFormat(
    name="mbox",
    flags=("pipermail", "mbox"),
    sniff=_sniff,
    read=_read,
    boundary=BOUNDARY,
    may_be_hidden=True,
)
