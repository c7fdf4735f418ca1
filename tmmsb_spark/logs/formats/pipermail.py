"""A mailing list's archive without To, as Mailman 2 writes it. It is read as a forum."""

import io
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

from tmmsb_spark.logs.formats import mbox
from tmmsb_spark.logs.formats.common import stored_mail
from tmmsb_spark.logs.formats.common.base import FileFormat, Head, Layout, Sniffed
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.records import LogRow

_SAMPLE = 50


def _sniff(head: Head, options: ReadOptions) -> Sniffed | None:
    file = Sniffed(head.source, Layout("text", FORMAT.name, (*stored_mail.SLOTS, "parent")))
    if options.format == "pipermail":
        return file
    if not mbox.is_mbox(head):
        return None
    sample = islice(mbox.messages(io.StringIO(head.text), head.source.path), _SAMPLE)
    found = [headers for headers, row in sample if headers and not row.status]
    # Takeout's chats have no To either, and nor has a message cut off by the end of the head.
    posts = [
        headers
        for headers in found
        if not headers.has_recipients
        and "x-gmail-labels" not in headers
        and headers.keys() >= {"from", "message-id"}
    ]
    return file if len(posts) > len(found) / 2 else None


def _read(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    for headers, row in mbox.messages(text, file.source.path):
        if headers and row.cells:
            parent = None if headers.has_recipients else headers.message_id("in-reply-to")
            row = row._replace(cells=[*row.cells, parent or None])
        yield row


FORMAT = FileFormat(
    name="pipermail",
    flags=("pipermail", "mbox"),
    sniff=_sniff,
    read=_read,
    boundary=mbox.BOUNDARY,
    may_be_hidden=True,
)
