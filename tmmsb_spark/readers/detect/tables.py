"""Which format a table is in, and which column fills each slot, from its first rows. No Spark."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from typing import Any

import pyarrow as pa

from tmmsb_spark.errors import InputError
from tmmsb_spark.people.identities import NUMERIC_ID
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.clean import masked_domains, replies
from tmmsb_spark.readers.clean import times as written_times
from tmmsb_spark.readers.clean.addresses import NAME_BEFORE_ADDRESS, clean_address, split_addresses
from tmmsb_spark.readers.clean.times import TimeStyle, clocks_seen, instants, is_midnight
from tmmsb_spark.readers.clean.values import cell_text, is_list
from tmmsb_spark.readers.files import json_objects, parquet
from tmmsb_spark.readers.files.json_objects import Path
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats import columns as column_names
from tmmsb_spark.readers.formats import forums, table, vendors
from tmmsb_spark.readers.formats.base import Layout, Sniffed
from tmmsb_spark.readers.formats.columns import Column, ColumnNames, Kind, key_of, kind_of
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import NOTHING, WORDS_FOR_NOTHING, NotALog, Seen

SAMPLE_ROWS = 500
ROW_BYTES = 32  # that a message takes at least, as text
_NAMES_SHOWN = 30
_PARENT = re.compile("parent(post|comment)?(id)?|replytoid")
_INGESTED = [("message_id",), ("timestamp",), ("sender",), ("recipients",)]
_IS_REPLY, _DOMAINS = ("is_reply",), (masked_domains.COLUMN,)

_OF_MAIL = "(e?mail|message|msg(normalized)?(header)?|internet)?"
_REPLY_NAMES = {
    "is_reply": "isreply",
    "in_reply_to": "inreplyto(message|msg)?(id)?|replyto(message|msg)id|parent(message|msg)id",
    "references": "references",
    "thread_index": "(conversation|thread)index",
    "subject": "subject(line|ortitle|title)?|betreff|objet|sujet|asunto|assunto|oggetto|onderwerp"
    "|ämne|emne|aihe|temat|předmět|tárgy|konu|тема|主题|主旨|件名|제목",
}
_THREAD = re.compile("(gmail)?threadid|xgmthrid")
_OWN_ID = re.compile("(gmail)?(message|msg)?id|xgmmsgid")
_LEAST_PREFIXED = 0.05  # of a column's texts, for it to be subjects under any heading


class UnknownColumns(NotALog):
    """A table without the columns of a log: of all files skipped, the likeliest to be meant."""

    def __init__(self, message: str, columns: Sequence[Column] | None = None) -> None:
        super().__init__(message)
        self.columns = columns


def recognise(
    source: Source, container: str, columns: Sequence[Column], options: ReadOptions
) -> Sniffed | None:
    """None unless the table has a sender and recipients, whose values could be people."""
    by_path = {column.path: column for column in reversed(columns)}
    names = ColumnNames(column.path for column in columns)
    if names.missing(options):
        return None
    for what, marks in vendors.NOT_MAIL.items():
        if not options.sender_col and any(names.keys() >= set(mark.split()) for mark in marks):
            raise InputError(
                f"{source.name} is part of {what}, not a mail log. To read it as a forum, write a "
                "table with the columns id, author, time and parent_id."
            )
    named = list(names.with_chosen({}, options).values())
    marked = [format for format in formats.TABLES if format.is_marked(names.keys())]
    asked = [format for format in formats.TABLES if options.format in format.flags]
    paths = [column.path for column in columns]
    required = [path for path in paths if path not in (_IS_REPLY, _DOMAINS)]
    is_ingested = container != "delimited" and required == _INGESTED

    def has_people(slots: dict[str, Path], *prefixes: str) -> bool:
        paths = (path for slot, path in slots.items() if slot.startswith(prefixes))
        return any(is_ingested or path in named or by_path[path].could_be_people for path in paths)

    for format in [*marked, *asked, table.FORMAT]:
        # A product's own names need no look at the values.
        by_values = format is table.FORMAT and not is_ingested
        guessed = table.choose(columns) if by_values else format.guess(names)
        slots = names.with_chosen(guessed, options)
        recipients = "id" if "parent" in format.columns else "to"
        has_sender = has_people(slots, "sender", "other_sender")
        if has_sender and has_people(slots, recipients):
            break
    else:
        if not has_sender or any(
            c.holds_addresses and c.path not in slots.values() for c in columns
        ):
            return None
    slots |= _reply_columns(columns, list(slots.values()))
    forum = None
    if by_values and not options.recipients_col:
        forum, slots = _as_forum(columns, slots)
    if forum is None and not has_people(slots, recipients):
        return None
    is_utc = "time" in slots and format.is_utc(slots["time"], names.keys())
    layout = Layout(container, format.name, tuple(slots), tuple(slots.values()), is_utc=is_utc)
    file = Sniffed(source, replace(layout, forum=forum), notes=[forums.NOTE] * (forum is not None))
    if container in ("parquet", "spark-table"):
        file.seen |= Seen.INGESTED if is_ingested else NOTHING
        file.seen |= Seen.MASKED_DOMAINS if _DOMAINS in paths else NOTHING
    if format is table.FORMAT:
        file.name = container
        file.notes += table.remarks(columns, slots, named)
    return examined(file, {slot: by_path[path].cells for slot, path in slots.items()})


def _as_forum(
    columns: Sequence[Column], slots: dict[str, Path]
) -> tuple[str | None, dict[str, Path]]:
    """``Layout.forum``, and the slots with any column of parents that only a forum has."""
    parents = [column.path for column in columns if _PARENT.fullmatch(column.key)]
    own = {"in_reply_to": parents[0]} | slots if parents else slots
    if "id" not in own or not own.keys() & replies.PARENTS:
        return None, slots
    by_path = {column.path: column.cells for column in reversed(columns)}
    posts = []
    for values in zip(*(by_path[path] for path in own.values()), strict=True):
        row = dict(zip(own, values, strict=True))
        parent = forums.parent_of(row.get("in_reply_to"), row.get("references"))
        written = ";".join(cell for slot, cell in row.items() if slot.partition("_")[0] == "to")
        people = [name for name in split_addresses(written) if name not in WORDS_FOR_NOTHING]
        author = clean_address(row.get("sender") or row.get("other_sender", ""))
        posts.append(forums.Post(row["id"].strip(), parent, author, people))
    if any(post.recipients for post in posts):
        forum = forums.list_of(posts)
    else:
        forum = "" if forums.answers(posts) else None
    return forum, slots if forum is None else own


def examined(file: Sniffed, sample: dict[str, list[str]]) -> Sniffed:
    """``file``, with what its first cells show, so that one reading usually does."""

    def cells(*prefixes: str) -> list[str]:
        found = (text for slot, own in sample.items() if slot.startswith(prefixes) for text in own)
        return [text.strip() for text in found if text.strip()]

    layout, ids = file.layout, cells("id")
    senders, recipients = set(cells("sender")), set(cells("to"))
    for text in sorted(recipients) + sorted(senders):
        if re.match(column_names.TYPE_NAME, text):
            raise InputError(f"{file.source.name}: {column_names.lost_people(text)}")
    if not any("@" in text for text in recipients):
        by_name = {re.sub(NAME_BEFORE_ADDRESS, r"\1", text) for text in senders}
        written = ";".join(recipients).lower()
        if any(name.lower() in written for name in by_name - senders):
            file.seen, senders = file.seen | Seen.BY_NAME, by_name
    if layout.format == "table" and "time" in layout.columns:
        numbers = written_times.number_style(cells("time"), key_of(layout.columns["time"]))
        file.layout = layout = replace(layout, numbers=numbers)
    if layout.numbers == "serial":
        file.notes.append("Times were read as spreadsheet serial days.")
    times, order = instants(pa.array(cells("time"), pa.string()), TimeStyle(UTC, layout.numbers))
    file.seen |= order | clocks_seen(times, is_midnight(times, UTC))
    american = formats.named(layout.format).american_time
    if any(re.fullmatch(american, text) for text in cells("time")):
        file.seen |= Seen.AMERICAN
    if "clock" in layout.columns:
        file.seen |= Seen.TIMES_OF_DAY

    people = senders | recipients | set(cells("other_sender"))
    is_surname_first = any(
        "," in name for text in senders if "@" not in text for name in split_addresses(text + ";")
    )
    ending = ";" if is_surname_first else ""
    may_be_lists = (text + ending for text in recipients if re.search("[,;| \n]", text))
    names = (name for text in people for name in split_addresses(text))
    for finding, is_seen in {
        Seen.AT_SIGNS: any("@" in text for text in people),
        Seen.NUMBERS: people
        and all(re.fullmatch(NUMERIC_ID, n) or n in WORDS_FOR_NOTHING for n in names),
        Seen.FULL_NAMES: sum(" " in text for text in senders) > 0.9 * len(senders),
        Seen.SURNAME_FIRST: is_surname_first,
        Seen.LISTS: any(len(split_addresses(text)) > 1 for text in may_be_lists),
        Seen.REPEATED_IDS: len(set(ids)) < len(ids),
    }.items():
        file.seen |= finding if is_seen else NOTHING
    return file


def columns_of(objects: Iterable[dict[str, Any]], paths: Iterable[Path] = ()) -> list[Column]:
    """Of objects of JSON, or rows that are given as such: ``paths``, and whichever they have."""
    rows = list(map(json_objects.fields, objects))
    everything = dict.fromkeys([*paths, *(path for row in rows for path in row)])
    return [Column(path, [cell_text(row.get(path)) or "" for row in rows]) for path in everything]


def typed_table(
    source: Source, container: str, schema: pa.Schema, rows: list[dict], options: ReadOptions
) -> Sniffed:
    """Parquet or a Spark table, from its first ``rows``."""

    def kinds(fields: Iterable[pa.Field], above: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
        for field in fields:
            yield (*above, field.name), field.type
            if pa.types.is_struct(field.type):
                yield from kinds(field.type, (*above, field.name))

    by_path = dict(kinds(schema))
    columns = [column for column in columns_of(rows, by_path) if column.path in by_path]
    file = recognise(source, container, columns, options)
    if file is None:
        raise unknown_columns(source, columns, options)
    types = {slot: by_path[path] for slot, path in file.layout.columns.items()}
    recipients, time = types.get("to", pa.null()), types.get("time", pa.null())
    file.seen |= Seen.LISTS if is_list(recipients) else NOTHING
    if container == "parquet" and pa.types.is_timestamp(time):
        file.layout = replace(file.layout, time_type=time)
    return file


def sniff_parquet(source: Source, options: ReadOptions) -> Sniffed:
    with parquet.opened(source) as content:
        rows = parquet.first_rows(content, SAMPLE_ROWS // 5)
    file = _with_folders(source, content.schema_arrow, rows, options)
    time = ".".join(file.layout.columns.get("time", ()))
    if any(column.path == time and column.physical_type == "INT96" for column in content.schema):
        file.layout = replace(file.layout, is_utc=True)  # Spark's older way to store an instant
    file.is_splittable = True
    file.growth = max(1, ROW_BYTES * content.metadata.num_rows / source.size)
    return file


def _with_folders(
    source: Source, schema: pa.Schema, rows: list[dict], options: ReadOptions
) -> Sniffed:
    """A key=value folder is a column. Its day serves only where the rows have no time."""
    cells = {k: v for k, v in parquet.folder_cells(source).items() if k not in schema.names}

    def sniffed(names: list[str]) -> Sniffed:
        wider = pa.schema([*schema, *(pa.field(name, pa.string()) for name in names)])
        file = typed_table(source, "parquet", wider, [row | cells for row in rows], options)
        file.layout = replace(file.layout, folders=tuple(names))
        return file

    undated = [name for name, cell in cells.items() if kind_of(cell or "") != Kind.TIME]
    for names in ([], undated) if cells else ():
        with suppress(UnknownColumns):
            if "time" in (file := sniffed(names)).layout.columns:
                return file
    return sniffed(list(cells))


def unknown_columns(source: Source, columns: Sequence[Column], options: ReadOptions) -> NotALog:
    names = [c.name + f" ({c.kind})" * (c.kind not in (Kind.TEXT, Kind.EMPTY)) for c in columns]
    found = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
    if options.pseudonym_key is not None:  # without a header, these would be people
        found = "those of its first row"
    if missing := ColumnNames(column.path for column in columns).missing(options):
        cause = f"{source.name} has no column {missing[0]!r}. Choose from: {found}."
        return UnknownColumns(cause, columns)
    return UnknownColumns(
        f"{source.name}: unknown layout, with no clear sender and recipients among its columns: "
        f"{found}. Name them with --sender-col and --recipients-col, or pass --format.",
        columns,
    )


def _reply_columns(columns: Sequence[Column], taken: Collection[Path]) -> dict[str, Path]:
    """Those that tell replies, by slot. One that is ``taken`` serves only as a message's id."""
    free = [column for column in columns if column.path not in taken]
    found: dict[str, Column] = {}
    for slot, names in _REPLY_NAMES.items():
        named = [c for c in free if re.fullmatch(f"{_OF_MAIL}({names})", c.key)]
        if named:
            found[slot] = named[0]
    if "references" in found and not all("@" in text for text in found["references"].values):
        del found["references"]  # to something other than messages
    if "subject" not in found and (subjects := next(filter(_holds_subjects, free), None)):
        found["subject"] = subjects
    parents = [slot for slot in ("in_reply_to", "references") if slot in found]
    is_unfilled = not any(found[slot].values for slot in parents)
    if is_unfilled and "subject" in found and _holds_subjects(found["subject"]):
        found = {slot: column for slot, column in found.items() if slot not in parents}
    return {slot: column.path for slot, column in (found | _thread_ids(columns)).items()}


def _holds_subjects(column: Column) -> bool:
    if column.kind != Kind.TEXT or not column.values:
        return False
    subjects = replies.decoded_subjects(pa.array(column.values))
    return replies.has_prefix(subjects).mean() >= _LEAST_PREFIXED


def _thread_ids(columns: Sequence[Column]) -> dict[str, Column]:
    """Gmail names a thread after its first message. Other programs' thread ids tell nothing."""
    for threads in (column for column in columns if _THREAD.fullmatch(column.key)):
        for ids in (column for column in columns if _OWN_ID.fullmatch(column.key)):
            if any(a and a == b for a, b in zip(threads.cells, ids.cells, strict=True)):
                return {"thread": threads, "thread_own": ids}
    return {}
