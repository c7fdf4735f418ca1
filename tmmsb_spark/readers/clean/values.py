"""A value of JSON, Parquet or a Spark table as the text of a cell, and back. No Spark."""

import re
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.readers.records import MAX_NESTING

# Where an address object keeps its address, best first, and what serves if there are no addresses.
ADDRESS_KEYS = ("address", "email", "emailaddress", "mail", "addr", "value")
NAME_KEYS = ("id", "name")
_VALUE_KEYS = *ADDRESS_KEYS, "date", *NAME_KEYS  # MongoDB writes a time as {"$date": ...}
_ADDRESS_FIELD = re.compile(rf"[< ](?:{'|'.join(ADDRESS_KEYS)}):")
_PUNCTUATION = re.compile(r"[\W_]+")


def cell_text(value: Any, left_out: list[str] | None = None) -> str | None:
    """Given ``left_out``, a name without an address goes there: it would be a second id."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if value is None:
        return None
    if type(value) is int:
        return str(value)
    if isinstance(value, dict):
        return _object_text(value, left_out)
    if isinstance(value, list | tuple):
        items = [value] if isinstance(value, tuple) and _address_of(value) else value
        texts = [
            item
            if type(item) is str and item.isascii()
            else _address_of(item) or cell_text(item, left_out)
            for item in items
        ]
        return ";".join([*filter(None, texts), ""])
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float) and (value.is_integer() or value != value):
        return str(int(value)) if value == value else None  # pandas stores ids with gaps so
    return str(value).lower() if isinstance(value, bool) else str(value)


def as_text(cells: pa.Array) -> pa.Array:
    """``cell_text`` for a column of any type."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return as_text(cells.dictionary_decode())
    if is_text(kind) or pa.types.is_integer(kind) or pa.types.is_temporal(kind):
        return pc.cast(cells, pa.string())
    has_addresses = _ADDRESS_FIELD.search(str(kind).lower().replace("_", ""))
    texts = (cell_text(value, [] if has_addresses else None) for value in cells.to_pylist())
    return pa.array(texts, pa.string())


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind)


def _address_of(pair: Any) -> str | None:
    """If this is a name and an address, in either order."""
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return None
    if not all(isinstance(part, str | None) for part in pair):
        return None
    addresses = [part for part in pair if "@" in (part or "")]
    return cell_text(addresses[0]) if len(addresses) == 1 else None


@lru_cache(maxsize=4096)
def _plain_key(key: str) -> str:
    return _PUNCTUATION.sub("", key.lower())


def _object_text(value: dict[str, Any], left_out: list[str] | None) -> str | None:
    by_key = {_plain_key(key): inner for key, inner in value.items()}
    for key in _VALUE_KEYS:
        if key in by_key and (text := cell_text(by_key[key], left_out)):
            if key in NAME_KEYS and left_out is not None and "@" not in text:
                left_out.append(text)
                return None
            return text
    return None


_MAKERS = "c|list|set|frozenset|tuple|(?:np\\.|wrapped)?array|arraybuffer|index|row|np\\.\\w++"
_COLLECTION = re.compile(rf"(?is)({_MAKERS})?[\[({{](.*)[\])}}]")
_EMPTY_VECTOR = re.compile(r"(?:character|integer|numeric|logical|factor)\(0\)")
_TOKEN = re.compile(
    r"""[\s,]*+(?:[ub]?(?P<text>'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")"""
    r"""|(?P<open>[\w.]*+[\[({])|(?P<close>[\])}])|(?P<word>[\w.+-]++))(?P<is_key>\s*+[:=])?"""
)
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(.))")
_NUMBER = re.compile(r"(-?\d++(?:\.\d*+)?(?:e\+?\d++)?)L?")
_NOTHING = {"none", "null", "nan", "na", "na_character_", "na_integer_", "np.nan", "nat"}


def unprinted(cell: str) -> str:
    """The people of a printed collection as a written list. Any other cell stays as it is."""
    text = cell.strip(" ;")
    if _EMPTY_VECTOR.fullmatch(text):
        return ""
    collection = _COLLECTION.fullmatch(text)
    if not collection:
        return cell
    value = _parsed(text)
    if value is None:  # its items have no quotes, and the grammar passes over square brackets
        return f"[{collection[2]}]" if collection[1] else cell
    return cell_text(value[0] if len(value) == 1 else value, [] if "@" in text else None) or ""


def _parsed(text: str) -> list[Any] | None:
    """None unless all of it is quoted texts, numbers, keys and brackets.

    Python's ``ast`` takes twice as long, and cannot read what NumPy and R print.
    """
    opened: list[tuple[str, str | None, list[tuple[str | None, Any]]]] = [("", None, [])]
    key, at = None, 0
    while (token := _TOKEN.match(text, at)) and len(opened) <= MAX_NESTING:
        at, word = token.end(), token["word"]
        value: Any = _ESCAPE.sub(_unescaped, token["text"][1:-1]) if token["text"] else word
        if token["is_key"]:
            key = str(value)
            continue
        if token["open"]:
            opened.append((token["open"], key, []))
            key = None
            continue
        if token["close"] and len(opened) > 1:
            bracket, key, items = opened.pop()
            value = _collection(bracket, items)
        elif word and (number := _NUMBER.fullmatch(word)):
            value = number[1]
        elif word and word.lower() in _NOTHING:
            value = None
        elif not token["text"] and key is None:
            return None
        opened[-1][2].append((key, value))
        key = None
    return [value for _, value in opened[0][2]] if at == len(text) and len(opened) == 1 else None


def _collection(bracket: str, items: list[tuple[str | None, Any]]) -> Any:
    values = [value for key, value in items if key is None]
    if values or not items:  # beside these, a key is a setting such as dtype
        if len(values) == 1 and bracket[:-1]:
            return values[0]
        return tuple(values) if bracket == "(" else values
    if any(str(key).lower().replace("_", "") in ADDRESS_KEYS + NAME_KEYS for key, _ in items):
        return dict(items)
    return [part for item in items for part in item if "@" in str(part)]  # names to addresses


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1] or escape[2]
    return chr(int(code, 16)) if code else " " if escape[3] in "nrt" else escape[3]
