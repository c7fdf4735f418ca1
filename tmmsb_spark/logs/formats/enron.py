"""A table with a whole raw message in a cell, such as the Enron corpus's emails.csv."""

import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TextIO

from tmmsb_spark.logs.files import delimited, streams
from tmmsb_spark.logs.formats.common import mail_headers, stored_mail
from tmmsb_spark.logs.formats.common.base import FileFormat, Head, Layout, Sniffed
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.records import LogRow


def _sniff(head: Head, options: ReadOptions) -> Sniffed | None:
    header = head.lines[0]
    separator = max(",\t;", key=header.count)
    dialect = delimited.Dialect(separator, len(delimited.split(header, separator)), 1)
    # The head may end within the first message, so close its quote.
    lines = streams.lines(io.StringIO(head.text + '"\n'))
    for row in islice(delimited.records(lines, dialect, range(dialect.width), {header}), 5):
        for at, cell in enumerate(row.cells):
            if mail_headers.looks_like_message(cell or ""):
                dialect = replace(dialect, least=at + 1)
                layout = Layout("delimited", FORMAT.name, stored_mail.SLOTS, (), (at,), dialect)
                return Sniffed(head.source, layout, known=frozenset([header]))
    return None


def _read(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    layout = file.layout
    assert layout.dialect
    for row in delimited.records(streams.lines(text), layout.dialect, layout.positions, file.known):
        if row.status:
            yield row
            continue
        message = mail_headers.text_lines(row.cells[0] or "")
        headers = mail_headers.read_headers(message)
        yield stored_mail.message_row(row.line, headers, message, is_known_by_content=True)


FORMAT = FileFormat(
    name="raw-mail",
    flags=("enron",),
    sniff=_sniff,
    read=_read,
    is_last_resort=True,
)
