"""The objects of JSON Lines, of a JSON array, or of an array within an envelope. No Spark."""

import json
import re
from collections.abc import Generator, Iterator
from itertools import accumulate
from typing import Any, TextIO

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.files import streams
from tmmsb_spark.readers.records import MAX_NESTING, TOO_LONG, bad

Path = tuple[str, ...]  # a column, or a field within one
Item = tuple[int, dict[str, Any] | str]  # a number, and the object there or what is wrong
Events = Iterator[tuple[str, Any]]  # of ijson

# A cell may start with a brace too, but no key follows it.
OPENS = re.compile(r'\s*(\{\s*["}]|\[\s*[{\[\]])').match
_NOT_AN_OBJECT = bad("not a JSON object")
_TOO_DEEP = bad(f"JSON nested deeper than the limit of {MAX_NESTING} levels")
_HEADERS = {
    *("from", "sender", "to", "cc", "bcc", "date", "message-id", "subject"),
    *("in-reply-to", "references", "thread-index", "auto-submitted"),
}
_FIELD_DEPTH = 4  # as in gmail.message_info.source.address
# Numbers stay text, so that no id is rounded.
_DECODER = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False
)
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_ENVELOPE_DEPTH = 3  # as in {"d": {"results": [...]}}
_CHUNK = 1 << 14  # characters; the parser holds all the events of one at once
# Python writes these for bytes that it could not decode. The parser would stop at one.
_LONE_SURROGATE = re.compile(r"\\ud(?<!\\ud[89ab]..\\ud)[c-f][0-9a-f]{2}")
_NAN = re.compile(r'NaN(?<![\w"]NaN)(?=\s*(?:[,\]}]|\Z))')  # and this for a gap in pandas


def line_objects(text: TextIO) -> Iterator[Item]:
    for number, line in streams.lines(text):
        if line is None:
            yield number, TOO_LONG
        elif line.strip() and not line.startswith("```"):
            try:
                value = _TOO_DEEP if _too_deep(line) else _as_object(_DECODER.decode(line))
            except ValueError:
                value = _NOT_AN_OBJECT
            yield number, value


def array_objects(text: TextIO, name: str, envelope: str | None = None) -> Iterator[Item]:
    """The objects of an array, or objects printed over several lines each, numbered from 1.

    An object with an array under the key ``envelope`` gives way to the objects in that array.
    """
    import ijson

    def chunks() -> Iterator[bytes]:
        while chunk := text.read(_CHUNK) + text.readline(_CHUNK):
            while chunk.endswith(("N", "Na")) and (more := text.read(1)):
                chunk += more
            chunk = _NAN.sub("null", chunk.replace("\ufeff", ""))
            yield _LONE_SURROGATE.sub(r"\\ufffd", chunk).encode()

    events = ijson.basic_parse(ijson.from_iter(chunks()), multiple_values=True)
    number = 0
    try:
        for number, row in enumerate(_rows(events, envelope), start=1):
            yield number, _as_object(row)
    except (ijson.JSONError, ValueError, ArithmeticError, RecursionError):
        # An array has no line at which to pick up again.
        raise InputError(
            f"{name}, after object {number}: this JSON is broken, or nested over {MAX_NESTING} "
            "levels. Fix it, or write one object a line."
        ) from None


def _rows(events: Events, envelope: str | None) -> Iterator[Any]:
    """A row at a time. ``ijson.items`` takes one path, and passes over the rows at any other."""
    for event, value in events:
        if event == "start_map" and envelope:
            if (row := (yield from _unwrapped(events, envelope, 1))) is not None:
                yield row
        elif event not in ("start_array", "end_array"):
            yield _value(events, event, value, 0)


def _unwrapped(
    events: Events, envelope: str, depth: int
) -> Generator[Any, None, dict[str, Any] | None]:
    """Yields the rows in the object that has just opened. Returns it if it is no envelope."""
    rest: dict[str, Any] = {}
    is_envelope = False
    while (key := next(events)[1]) is not None:
        event, value = next(events)
        if key == envelope and event == "start_array":
            is_envelope = True
            while (item := next(events))[0] != "end_array":
                yield _value(events, *item, depth + 1)
        elif event == "start_map" and depth < _ENVELOPE_DEPTH:
            rest[key] = yield from _unwrapped(events, envelope, depth + 1)
            is_envelope |= rest[key] is None
        else:
            rest[key] = _value(events, event, value, depth)
    return None if is_envelope else rest


def _value(events: Events, event: str, value: Any, depth: int) -> Any:
    """The whole value that starts with this event."""
    if depth > MAX_NESTING:
        raise RecursionError
    if event == "start_map":
        found: dict[str, Any] = {}
        for _, key in events:
            if key is None:
                return found
            event, value = next(events)
            found[key] = value if event == "string" else _value(events, event, value, depth + 1)
    if event == "start_array":
        items: list[Any] = []
        for event, value in events:
            if event == "end_array":
                return items
            items.append(value if event == "string" else _value(events, event, value, depth + 1))
    return value


def fields(value: dict[str, Any], above: Path = ()) -> dict[Path, Any]:
    found: dict[Path, Any] = {}
    for key, inner in value.items():
        path = (*above, key) if above else (key,)
        found[path] = inner
        if type(inner) is dict and len(path) < _FIELD_DEPTH:
            found |= fields(inner, path)
        elif type(inner) is list and key.endswith(("headers", "Headers")):
            found |= {(*path, name): text for name, text in _headers(inner).items()}
    return found


def _headers(pairs: list[Any]) -> dict[str, str]:
    """Of a list of names and values, as Gmail's API and Graph give a message's headers."""
    found: dict[str, str] = {}
    for pair in pairs:
        pair = [pair.get("name"), pair.get("value")] if isinstance(pair, dict) else pair
        if isinstance(pair, list) and len(pair) == 2 and isinstance(pair[1], str):
            name = str(pair[0]).lower()
            if name in ("to", "cc", "bcc") and name in found:
                found[name] += f";{pair[1]}"
            elif name in _HEADERS:
                found.setdefault(name, pair[1])
    return found


def _as_object(value: Any) -> dict[str, Any] | str:
    return value if isinstance(value, dict) else _NOT_AN_OBJECT


def _too_deep(text: str) -> bool:
    if text.count("{") + text.count("[") <= MAX_NESTING:
        return False
    brackets = re.finditer(r"[\[\]{}]", _STRING.sub("", text))
    depths = accumulate(1 if bracket[0] in "[{" else -1 for bracket in brackets)
    return any(depth > MAX_NESTING for depth in depths)
