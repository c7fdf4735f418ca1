"""The layout of a JSON file: its rows, the envelope around them, and their keys. No Spark."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from tmmsb_spark.errors import InputError
from tmmsb_spark.logs import formats
from tmmsb_spark.logs.detect.tables import SAMPLE_ROWS, columns_of, recognise, unknown_columns
from tmmsb_spark.logs.files import json_objects
from tmmsb_spark.logs.files.json_objects import Path
from tmmsb_spark.logs.formats import rows, table
from tmmsb_spark.logs.formats.common.base import Head, Sniffed, TableFormat
from tmmsb_spark.logs.formats.common.column_names import key_of
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.records import NotALog, Seen

Value = dict[str, Any] | str  # an object, or what is wrong with it

_ARRAY_OF_OBJECTS = re.compile(r'"([^"\\]{1,50})"\s*+:\s*+\[\s*+\{')
_EMPTY_PAGE = re.compile(r'"(?:value|records|results)"\s*+:\s*+\[\s*+\]', re.IGNORECASE)
_ENVELOPES_TRIED = 5


def looks_like_json(head: Head) -> bool:
    """A cell may start with a brace too, but no key follows it."""
    opens = re.compile(r'\s*(\{\s*["}]|\[\s*[{\[\]])').match
    objects = sum(bool(opens(line)) and line.rstrip().endswith("}") for line in head.lines)
    return bool(opens(head.text)) or objects > len(head.lines) / 2


def sniff_json(head: Head, options: ReadOptions) -> Sniffed | None:
    """None for an envelope without rows, such as the last page of an answer."""
    is_array = re.match(r"\s*(\[|\{[ \t]*\n)", head.text)
    container = "json-array" if is_array else "json-lines"
    values = _sample(head, container, None)
    plain = _as_rows(head, container, None, values, options)
    plain_rows = _count_rows(plain, values)
    if plain and plain_rows == len(values):
        return plain
    keys = dict.fromkeys(_ARRAY_OF_OBJECTS.findall(head.text))
    if not keys and len(values) == 1 and _EMPTY_PAGE.search(head.text):
        return None
    samples = [values]
    for key in islice(keys, _ENVELOPES_TRIED):
        samples.append(_sample(head, "json-array", key))
        enveloped = _as_rows(head, "json-array", key, samples[-1], options)
        if _count_rows(enveloped, samples[-1]) > plain_rows:
            return enveloped
    if plain:
        return plain
    if columns := columns_of(_objects(max(samples, key=lambda sample: len(_objects(sample))))):
        raise unknown_columns(head.source, columns, options)
    is_faulty = values and isinstance(values[0], str)
    cause = str(values[0]).partition(":")[2] if is_faulty else "not an array of JSON objects"
    raise NotALog(f"{head.source.name}, line 1: {cause}. Write one JSON object a line.")


def _sample(head: Head, container: str, envelope: str | None) -> list[Value]:
    def values() -> Iterator[Value]:
        with suppress(InputError):  # the head ends in mid-object
            for _, value in rows.objects(container, envelope, io.StringIO(head.text), ""):
                yield value

    return list(islice(values(), SAMPLE_ROWS))


def _objects(values: list[Value]) -> list[dict[str, Any]]:
    return [value for value in values if isinstance(value, dict)]


def _count_rows(file: Sniffed | None, values: list[Value]) -> int:
    """How many of these objects have a sender, if the file is laid out so."""
    columns = file.layout.columns if file else {}
    senders = {path for slot, path in columns.items() if slot.endswith("sender")}
    return sum(not senders.isdisjoint(json_objects.fields(found)) for found in _objects(values))


def _as_rows(
    head: Head, container: str, envelope: str | None, values: list[Value], options: ReadOptions
) -> Sniffed | None:
    columns = columns_of(_objects(values))
    file = recognise(head.source, container, columns, options)
    if file is None:
        return None
    format, found = formats.named(file.layout.format), file.layout.columns
    assert isinstance(format, TableFormat)
    # A key may first appear after the sample, so every slot of the format has its place.
    slots: dict[str, Path] = dict.fromkeys([*format.columns, "rewritten"], ()) | found
    file.layout = replace(
        file.layout,
        slots=tuple(slots),
        paths=tuple(slots.values()),
        envelope=envelope,
        has_addresses=Seen.AT_SIGNS in file.seen,
    )
    if format is table.FORMAT:
        used = set(map(key_of, found.values()))
        file.known = frozenset(c.key for c in columns if c.values and c.key not in used)
    lists = (json_objects.fields(row).get(found.get("to", ())) for row in _objects(values))
    if any(isinstance(value, list) for value in lists):
        file.seen |= Seen.LISTS
    return file
