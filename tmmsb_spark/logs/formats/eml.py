"""One message a file: .eml files, a Maildir, or the Enron corpus's tree."""

import re
from collections.abc import Iterator
from typing import TextIO

from tmmsb_spark.logs.files.streams import lines
from tmmsb_spark.logs.formats.common import drafts, stored_mail
from tmmsb_spark.logs.formats.common.base import FileFormat, Head, Layout, Sniffed
from tmmsb_spark.logs.formats.common.mail_headers import looks_like_message, read_headers
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.records import LogRow, NotALog

LAYOUT = Layout("text", "message", stored_mail.SLOTS)
_FIRST_HEADER = re.compile(r"(?:\d+\s+|From .*\n)?[\w-]+:")  # Apple's .emlx starts with a length


def _sniff(head: Head, options: ReadOptions) -> Sniffed | None:
    is_asked = options.format in ("eml", "maildir")
    if not is_asked and head.source.name.lower().endswith((".csv", ".tsv")):
        return None
    if _FIRST_HEADER.match(head.text.lstrip()) and looks_like_message(head.text):
        return Sniffed(head.source, LAYOUT)
    if is_asked:
        raise NotALog(f"{head.source.name} does not start with mail headers. Leave out --format.")
    return None


def _read(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    remaining = lines(text)
    first = next((line for _, line in remaining if line is None or line.strip()), "")
    headers = read_headers(remaining, first)
    # Each copy of a message in the Enron corpus has an id of its own.
    is_enron = bool(headers and "x-folder" in headers and "x-origin" in headers)
    is_draft = drafts.is_draft_file(file.source.path)
    yield stored_mail.message_row(1, headers, remaining, is_draft, is_known_by_content=is_enron)


FORMAT = FileFormat(
    name=LAYOUT.format,
    flags=("maildir", "eml", "enron"),
    sniff=_sniff,
    read=_read,
    may_be_hidden=True,
)
