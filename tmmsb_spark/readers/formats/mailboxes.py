"""Stored mail: mbox, one message a file, and tables with a raw message in a cell."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TextIO

from tmmsb_spark.readers.files import delimited, streams
from tmmsb_spark.readers.files.streams import Line, lines
from tmmsb_spark.readers.formats import forums, stored_mail
from tmmsb_spark.readers.formats.base import FileFormat, Head, Layout, Sniffed
from tmmsb_spark.readers.formats.stored_mail import Headers, looks_like_message, read_headers
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import MAX_LINE, LogRow, NotALog

Message = tuple[Headers, LogRow]

# mbox: many messages in one file, each after a line that starts with "From ".
#
# A list's archive is read as a forum. Mailman 2's Pipermail writes one without To.

# Bodies hold lines that start with "From " too, so the date and the next line must fit as well.
_SEPARATOR = (
    r'From (?:-(?: [^\r\n]{0,80})?|(?:"[^"\r\n]{0,200}")?\S{0,300}(?: at \S{1,200})? {1,9}'
    r"(?:[A-Z][a-z]{2},? {1,2})?(?:[A-Z][a-z]{2} {1,2}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,2}"
    r"\d\d?:\d\d[^\r\n]{0,80})?\r?\n(?:[!-9;-~]{1,200}:|>From )"
)
_FROM = "From ", "\ufeffFrom "  # joined files keep their marks
SEPARATOR = re.compile(f"\ufeff?{_SEPARATOR}")
BOUNDARY = re.compile(rf"\n(?={_SEPARATOR})".encode())

_SAMPLE = 50
_SAMPLED_BYTES, _HEADERS = 768 << 10, 64 << 10
_DELIVERED = re.compile(r" (?:[A-Z][a-z]{2} {1,2}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,2}\d\d?:.*")


def _messages(text: TextIO, path: str) -> Iterator[tuple[Headers | None, LogRow]]:
    # Most lines are of bodies, and are only passed over. One over the limit comes in parts.
    remaining = enumerate(iter(partial(text.readline, MAX_LINE), ""), start=1)
    previous, is_draft = "", stored_mail.is_draft_mbox(path)

    def own_lines() -> Iterator[Line]:  # headers may run straight into the next separator
        nonlocal previous
        for number, previous in remaining:
            if previous.startswith(_FROM) and SEPARATOR.match(previous + "Header:"):
                return
            yield number, previous

    for number, line in remaining:
        before, previous = previous, line
        if before.startswith(_FROM) and SEPARATOR.match(before + line):
            own, delivered = own_lines(), _DELIVERED.search(before)
            headers = read_headers(own, line)
            time = delivered[0] if delivered else ""
            yield headers, stored_mail.message_row(number - 1, headers, own, is_draft, time)


def _sniff_mbox(head: Head, options: ReadOptions) -> Sniffed | None:
    layout = Layout("text", MBOX.name, stored_mail.SLOTS)
    is_mbox = SEPARATOR.match(head.text.lstrip())
    sample = _sample(head) if is_mbox else []
    if options.format == "pipermail" or _have_no_recipients([headers for headers, _ in sample]):
        return Sniffed(head.source, replace(layout, forum=""), name="pipermail")
    if options.format != "mbox" and not is_mbox:
        return None
    if not SEPARATOR.search(head.text):
        raise NotALog(f"{head.source.name} has no mbox 'From ' line. Leave out --format.")
    forum = _list_of(sample) if options.format == "auto" else None
    return Sniffed(head.source, replace(layout, forum=forum))


def _sample(head: Head) -> list[Message]:
    """A few attachments fill the head, and one post does not make an archive."""

    def first(text: TextIO) -> list[Message]:
        found = islice(_messages(text, head.source.path), _SAMPLE)
        return [(headers, row) for headers, row in found if headers and not row.status]

    sample = first(io.StringIO(head.text))
    if head.is_truncated and len(sample) < _SAMPLE:
        start = io.BytesIO(streams.read_start(head.source, _SAMPLED_BYTES))
        return first(streams.decoded(start, "utf-8"))[:-1] or sample  # the last may be truncated
    return sample


def _have_no_recipients(found: list[Headers]) -> bool:
    # Takeout's chats have no To either, and nor has a message truncated by the end of the head.
    posts = [
        headers
        for headers in found
        if not headers.has_recipients
        and "x-gmail-labels" not in headers
        and headers.keys() >= {"from", "message-id"}
    ]
    return len(posts) > len(found) / 2


def _list_of(sample: list[Message]) -> str | None:
    posts = [stored_mail.as_post(*message) for message in sample]
    return forums.list_of(posts) if len(posts) > 1 else None


def share_archive(files: Sequence[Sniffed]) -> None:
    """Where stored mail holds one list's archive, posts to that list are posts in every file."""
    single = [file for file in files if file.layout == LAYOUT and file.source.filesystem]
    sample = []
    for file in single[:: len(single) // _SAMPLE + 1]:
        start = io.BytesIO(streams.read_start(file.source, _HEADERS))
        headers, row = _single_message(file, streams.decoded(start, file.encoding))
        sample += [(headers, row)] if headers and not row.status else []
    stored = [file for file in files if file.layout.format in (MBOX.name, EML.name)]
    lists = set(filter(None, [_list_of(sample), *(file.layout.forum for file in stored)]))
    for file in stored if lists else ():
        if file.layout.forum is None and len(lists) == 1:
            file.layout = replace(file.layout, forum=min(lists))
        file.notes.append(forums.NOTE)


def _read_mbox(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    return (row for _, row in _messages(text, file.source.path))


MBOX = FileFormat(
    name="mbox",
    flags=("pipermail", "mbox"),
    sniff=_sniff_mbox,
    read=_read_mbox,
    boundary=BOUNDARY,
    may_be_hidden=True,
)


LAYOUT = Layout("text", "message", stored_mail.SLOTS)
_FIRST_HEADER = re.compile(r"(?:\d+\s+|From .*\n)?[\w-]+:")  # Apple's .emlx starts with a length


def _sniff_eml(head: Head, options: ReadOptions) -> Sniffed | None:
    is_asked = options.format in ("eml", "maildir")
    if not is_asked and head.source.name.lower().endswith((".csv", ".tsv")):
        return None
    if _FIRST_HEADER.match(head.text.lstrip()) and looks_like_message(head.text):
        return Sniffed(head.source, LAYOUT)
    if is_asked:
        raise NotALog(f"{head.source.name} does not start with mail headers. Leave out --format.")
    return None


def _read_eml(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    yield _single_message(file, text)[1]


def _single_message(file: Sniffed, text: TextIO) -> tuple[Headers | None, LogRow]:
    remaining = lines(text)
    first = next((line for _, line in remaining if line is None or line.strip()), "")
    headers = read_headers(remaining, first)
    # Each copy of a message in the Enron corpus has an id of its own.
    is_enron = bool(headers and "x-folder" in headers and "x-origin" in headers)
    is_draft = stored_mail.is_draft_file(file.source.path)
    row = stored_mail.message_row(1, headers, remaining, is_draft, is_known_by_content=is_enron)
    return headers, row


EML = FileFormat(
    name=LAYOUT.format,
    flags=("maildir", "eml", "enron"),
    sniff=_sniff_eml,
    read=_read_eml,
    may_be_hidden=True,
)


def _sniff_enron(head: Head, options: ReadOptions) -> Sniffed | None:
    header = head.lines[0]
    separator = max(",\t;", key=header.count)
    dialect = delimited.Dialect(separator, len(delimited.split(header, separator)), 1)
    # The head may end within the first message, so close its quote.
    feed = delimited.Feed(lines(io.StringIO(head.text + '"\n')), dialect)
    for row in islice(feed.records(range(dialect.width), {header}), 5):
        for at, cell in enumerate(row.cells):
            if stored_mail.looks_like_message(cell or ""):
                dialect = replace(dialect, least=at + 1)
                layout = Layout("delimited", ENRON.name, stored_mail.SLOTS, (), (at,), dialect)
                return Sniffed(head.source, layout, known=frozenset([header]))
    return None


def _read_enron(file: Sniffed, text: TextIO) -> Iterator[LogRow]:
    layout = file.layout
    assert layout.dialect
    for row in delimited.Feed(lines(text), layout.dialect).records(layout.positions, file.known):
        if row.status:
            yield row
            continue
        message = stored_mail.text_lines(row.cells[0] or "")
        headers = stored_mail.read_headers(message)
        yield stored_mail.message_row(row.line, headers, message, is_known_by_content=True)


ENRON = FileFormat(
    name="raw-mail",
    flags=("enron",),
    sniff=_sniff_enron,
    read=_read_enron,
    is_last_resort=True,
)
