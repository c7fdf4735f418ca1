"""From cells to people: the grammar of addresses and lists, and its use on columns. No Spark.

Every repetition is possessive and every scan is anchored, which keeps the time linear in the text.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from email.errors import HeaderParseError
from email.header import decode_header, make_header
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.people import identities
from tmmsb_spark.people.identities import canonical, true_id, whole
from tmmsb_spark.readers.clean import values
from tmmsb_spark.readers.clean.arrays import (
    Pairs,
    coded,
    content_of,
    each_distinct,
    flags,
    listed,
    nulled,
)
from tmmsb_spark.readers.clean.values import unprinted
from tmmsb_spark.readers.records import EMPTY_CELLS, NOTHING, REWRITINGS, WORDS_FOR_NOTHING, Seen

Rule = tuple[str, str]  # a pattern and its replacement

# Text made of these characters alone is one person, already clean.
PLAIN = r"a-z0-9@._+=\-"
HAS_ADDRESS = r"[@<]| at [a-z0-9-]++\.[a-z]"
NAME_BEFORE_ADDRESS = r'^\s*"?([^"<>@]*[^"<>@\s])"?\s*<[^<>]*>\s*$'
_QUOTED = r'"(?:[^"\\]++|\\.)*+'
_COMMENT = r"\((?:[^()]++|\((?:[^()]++|\([^()]*+\))*+\))*+\)"
_ENCODED_WORD = r"=\?[^? ]++\?[bq]\?[^? ]*+\?="
_BREAK = r' ,;|<>\[\]{}":'
_ADDRESS = rf"""(?:"[^"]*+"|[^{_BREAK}@'][^{_BREAK}@]*+)?@(?:\[[^\[\] ]*+\]|[^{_BREAK}']*+)"""
_ENTRY_START = "(?<![^,;])"
_PADDING = r""" "'<>\[\]{}"""
_NAME = rf"[^,;@{_PADDING}]++(?:[{_PADDING}]++[^,;@{_PADDING}]++)*+"
_WHOLE = "\x01"  # marks an entry that is one name, whatever commas and parentheses it holds
_NAME_CHARACTER = r"""[^ ;@<>":?|\[\]{}()]"""
_NAME_WORD = rf"(?:{_NAME_CHARACTER}++|\((?:{_NAME_CHARACTER}++| )*+\))++"
_X500_NAME = r'/o=[^,;@<>"]*+'
_BARE_ADDRESS = r"""[^ ,;:<>@()\[\]"'][^ ,;:<>@()\[\]"]*+@[^ ,;:<>@()\[\]"']++"""

SPACING: list[Rule] = [
    (r"\r?\n[ \t]|[\t\x00\x01\x85\xa0\u2000-\u200a\u2028\u2029\u202f\u3000]", " "),
    (r"[\r\n]", ";"),
]

# Each list of rules leaves one person a line, and some empty lines.
ADDRESS_RULES: list[Rule] = [
    # "ana at example.com", as list archives write it.
    (
        r'(?<![^,;<]) *+([^ ,;<>@()"]++) at ([a-z0-9-]++(?:\.[a-z0-9-]++)++)(?= *+(?![^,;(>]))',
        r"\1@\2",
    ),
    # "Ana (ana@x)" and "Ana [mailto:ana@x]", where the entry has no other address.
    (
        rf"{_ENTRY_START}((?:[^,;<>@()\[]++|\([^()@]*+\))*+)"
        rf"[(\[] *+(?:mailto:|smtp:)? *+({_BARE_ADDRESS}) *+[)\]]"
        r"(?=(?:[^,;<>@()]++|\([^()]*+\))*+(?![^,;]))",
        r"\1<\2>",
    ),
    # Between semicolons, "Reyes, Ana (HR)" is one person, as it is in a list without addresses.
    (
        rf"(?<![^;]) *+(?![,'(])(?=[^;,(]*+[,(])({_NAME_WORD}(?: ++{_NAME_WORD})*+) *+(?![^;])",
        rf"{_WHOLE}\1",
    ),
    # Quoted names, encoded names and comments go next: they may hold any separator.
    (
        rf'{_QUOTED}"(?=[^,;"<@]++@|[^,;"<@]*+<)|({_QUOTED}"?|{_WHOLE}[^;]*+|{_X500_NAME})'
        rf"|{_ENCODED_WORD}|{_COMMENT}",
        r"\1",
    ),
    # A group's label, or a prefix such as "smtp:".
    (rf'{_ENTRY_START}[^,;:<>@"]*+:', ""),
    # The name before <address>, with the unquoted commas of "Reyes, Ana".
    (
        r"(?<![^,;>])(?:(?:[^,;<>@]++,){1,3}(?= *+[^ <]))?[^,;<>]*+"
        r"<([^<>]*+)>(?:[^,;<>@]*+(?![@<]))?",
        r";\1;",
    ),
    # Every address, and every whole entry that has none. Other words are names.
    (
        rf"{_WHOLE}([^;]*+)|({_ADDRESS})|{_ENTRY_START}[{_PADDING}]*+({_NAME})[{_PADDING}]*+(?![^,;])"
        rf"|[^{_BREAK}'][^{_BREAK}]*+|.",
        r"\1\2\3\n",
    ),
]
ID_RULES: list[Rule] = [
    (r"^ *+[\[{](.*)[\]}] *+$", r"\1"),
    (r"(?<![^;])[^;:]*+: *+;|^ *+undisclosed[ -]recipients:? *+$", ""),
    (r"(?<![^;]) *+(?:ex|x500):(?=/o=)", ""),
    (r"""[ "']*+((?:[ "']*+[^;| "']++)*+)[ "']*+[;|]?""", r"\1\n"),
]
# Commas separate ids only where nothing else does, so "Reyes, Ana; Park, Cho" is two people.
ID_SEPARATOR = r"[;|\r\n]"
_IS_PLAIN = re.compile(f"[{PLAIN}]+").fullmatch
_HAS_ADDRESS, _HAS_ID_SEPARATOR = re.compile(HAS_ADDRESS).search, re.compile(ID_SEPARATOR).search
_FOR_ADDRESSES, _FOR_IDS = (
    [(re.compile(pattern), replacement) for pattern, replacement in SPACING + rules]
    for rules in (ADDRESS_RULES, ID_RULES)
)
# Each entry of a list that is `"Name" <address>`, `Name <address>` or a bare address, and "" if
# anything else follows. The rules would find the same; this saves ``ingest`` 56% on such a log.
_USUAL_ENTRIES = re.compile(
    r' *+(?:(?:"[^"\\]*+" *+|[^,;<>"@():\r\n]*+)<)?+'
    rf"([{PLAIN.replace('@', '')}]*+@[{PLAIN}]*+)>? *+(?:[,;]|\Z)|(?s:.+)"
).findall
# A whole list within quotes, as Thunderbird writes it.
_QUOTED_TWICE = re.compile(r'"((?=[^@]*+@)[^"]*+|(?!.*", ?").*>)"')
_LONGEST_DECODED = 100_000


def clean_address(text: str) -> str | None:
    """The person that ``text`` names: lower case, without a display name or a server's tag."""
    return next((whole(true_id(person)[0]) for person in written_persons(text)), None)


def split_addresses(text: str) -> list[str]:
    """The people in a written list, in order and without repeats."""
    return list(dict.fromkeys(whole(true_id(person)[0]) for person in written_people(text)))


def written_persons(text: str) -> list[str]:
    """The addresses, then the other ids, in a text that should name one person. Tags stay on."""
    people = written_people(text, commas_part_ids=False)
    return people if len(people) < 2 else sorted(people, key=lambda person: "@" not in person)


def is_surname_first(senders: pa.Array) -> pa.Array:
    """A sender is one person, so a comma that the grammar left in it belongs to the name."""
    return pc.and_not(pc.match_substring(senders, ","), pc.match_substring(senders, "@"))


def written_people(text: str, commas_part_ids: bool = True) -> list[str]:
    """Every address or id in a written list, with any tags still on them."""
    if "&" in text or not text.isascii():
        text = canonical(text)
    lowered = text.lower()
    if all(usual := _USUAL_ENTRIES(lowered)):
        return usual
    if _IS_PLAIN(lowered):
        return [lowered]
    if "=?" in text and not _HAS_ADDRESS(text):  # beside an address, a name does not matter
        text = decoded_words(text)
    if wrapped := _QUOTED_TWICE.fullmatch(text):
        text = wrapped[1]
    return by_the_rules(canonical(unprinted(text)).lower(), commas_part_ids)


def decoded_words(text: str) -> str:
    """Out of the encoded words of a mail header, unless they are broken."""
    with suppress(HeaderParseError, ValueError, LookupError):
        return str(make_header(decode_header(text[:_LONGEST_DECODED])))
    return text


def by_the_rules(text: str, commas_part_ids: bool) -> list[str]:
    if text.strip(" ;") in EMPTY_CELLS:
        return []
    has_address = _HAS_ADDRESS(text)
    if commas_part_ids and not has_address and not _HAS_ID_SEPARATOR(text):
        text = text.replace(",", ";")
    for pattern, replacement in _FOR_ADDRESSES if has_address else _FOR_IDS:
        text = pattern.sub(replacement, text)
    return [line for line in text.split("\n") if line]


_PLAIN_BYTES = bytes(code for code in range(128) if re.match(f"[{PLAIN}]", chr(code)))


@dataclass
class People:
    """Reads the columns of one table. A person's number is a position among all that it met."""

    seen: Seen = NOTHING
    met: list[pa.Array] = field(default_factory=lambda: [pa.array([], pa.string())])

    def first(self, cells: pa.Array) -> np.ndarray:
        """The one person in each cell, or -1."""
        rows, people = self._read(cells, written_persons, is_list=False)
        first = np.full(len(cells), -1)
        first[rows[::-1]] = people[::-1]
        return first

    def every(self, cells: pa.Array) -> Pairs:
        """The people in each cell, with repeats."""
        if Seen.SURNAME_FIRST in self.seen:  # in a list with a semicolon, commas part no names
            return self._read(cells, lambda text: written_people(text + ";"), True)
        return self._read(cells, written_people, True)

    def true_ids(self, join_plus_tags: bool = False) -> tuple[pa.Array, np.ndarray]:
        """For each number: the person's id, or null; and the code of its rewriting, or -1."""
        names = pa.concat_arrays(self.met)
        kinds, content = np.full(len(names), -1), content_of(names)
        if join_plus_tags or any(mark.encode() in content for mark in identities.MARKS):
            marks = "|".join(map(re.escape, [*identities.MARKS, "+"]))
            is_marked = pc.match_substring_regex(names, marks)
            found = [identities.true_id(n, join_plus_tags) for n in listed(names.filter(is_marked))]
            kinds[flags(is_marked)] = [list(REWRITINGS).index(k) if k else -1 for _, k in found]
            undone = [person for person, _ in found]
            names = pc.replace_with_mask(names, is_marked, pa.array(undone, pa.string()))
        if Seen.NUMBERS in self.seen and re.search(rb"\d(\.|e\+)", content):
            names = each_distinct(names, identities.whole, pa.string())
        return names, kinds

    def _read(self, cells: pa.Array, parse: Callable[[str], list[str]], is_list: bool) -> Pairs:
        if values.is_list(cells.type) and not pa.types.is_nested(cells.type.value_type):
            sizes = pc.list_value_length(cells).fill_null(0).to_numpy()
            items, people = self._read(cells.flatten(), written_persons, False)
            return Pairs(np.repeat(np.arange(len(cells)), sizes)[items], people)
        if not (pa.types.is_dictionary(cells.type) and values.is_text(cells.type.value_type)):
            cells = values.as_text(cells)
            if is_list and _is_plain(cells, b";"):
                return self._read(pc.split_pattern(cells, ";"), parse, is_list)
        codes, distinct = coded(cells)
        if _is_plain(distinct):
            return self._numbered(Pairs(np.arange(len(codes)), codes), distinct)
        parsed = list(map(parse, listed(distinct)))
        people, names = coded(pa.array(list(chain.from_iterable(parsed)), pa.string()))
        starts = np.cumsum([0, *map(len, parsed)], dtype=np.int32)
        lists = pa.ListArray.from_arrays(starts, people).take(pa.array(codes, mask=codes < 0))
        return self._numbered(Pairs.of(lists), names)

    def _numbered(self, found: Pairs, names: pa.Array) -> Pairs:
        """Without the empty names and, where they can be no ids, the words for nothing."""
        are_no_ids = self.seen & (Seen.AT_SIGNS | Seen.NUMBERS | Seen.FULL_NAMES)
        words = ["", *WORDS_FOR_NOTHING] if are_no_ids else [""]
        is_nobody = flags(pc.is_in(names, pa.array(words)))
        is_someone = ~np.append(is_nobody, True)[found.values]
        rows, people = found if is_someone.all() else found.at(is_someone)
        earlier = sum(map(len, self.met))
        self.met.append(nulled(names, is_nobody))
        return Pairs(rows, people + earlier)


def _is_plain(texts: pa.Array, also: bytes = b"") -> bool:
    return not content_of(texts).translate(None, _PLAIN_BYTES + also)
