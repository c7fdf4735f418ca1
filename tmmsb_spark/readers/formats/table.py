"""Any table with a sender and recipients among its columns, found by headings and values."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from tmmsb_spark.readers.clean.addresses import split_addresses
from tmmsb_spark.readers.files.json_objects import Path
from tmmsb_spark.readers.formats.base import TableFormat, Where
from tmmsb_spark.readers.formats.columns import (
    COPIES,
    FROM,
    ID,
    RECIPIENT,
    SENDER,
    SIGNS,
    TIME,
    TO,
    Column,
    ColumnNames,
    Kind,
    key_of,
    words_of,
)

Chosen = dict[str, Column]

# The usual headings of each slot, best first.
_NAMES = {
    "to_bcc": COPIES["to_bcc"],
    "to_cc": COPIES["to_cc"],
    "sender": FROM,
    "to": TO,
    "other_sender": SENDER,
    "to_list": RECIPIENT,
    "source": "author src source fromnodeid",
    "target": "dst target destination dest tgt tonodeid",
}
# The words that tell it in any other heading. Of two that one heading has, the earlier decides.
_WORDS = {
    "to_bcc": "bcc cci cco ccn blindkopie udw скрытая 密件抄送 密送",
    "to_cc": "cc kopie copie copia kopia kopi kopio copy dw копия 抄送 참조",
    "sender": "from von absender expediteur remitente remetente mittente afzender avsandare "
    "avsender afsender nadawca odesilatel lahettaja kimden gonderen от отправитель "
    "发件人 寄件者 差出人 送信者 보낸",
    "to": "to empfanger empfaenger destinataire destinataires destinatario destinatarios "
    "destinatari ontvanger ontvangers mottagare mottaker modtager odbiorca odbiorcy komu prijemce "
    "vastaanottaja kime кому получатель получатели 收件人 收件者 宛先 受信者 받는",
    "other_sender": "sender originator",
    "to_list": "recipient recipients receiver receivers rcpt rcpts addressee addressees",
    "source": "src source author",
    "target": "dst dest target destination",
}
# These are small words too, and count only where a heading starts with them.
_FIRST_WORDS = {"sender": "de da van fran fra od", "to": "an a aan para till til do"}
_USUAL = {name: slot for slot, names in reversed(_NAMES.items()) for name in names.split()}
_TELLING = {slot: set(words.split()) for slot, words in _WORDS.items()}
_SIDES: dict[str | None, str] = {"other_sender": "sender", "to_list": "to"}
_NEUTRAL = "e email emails mail message msg header user username person account node id ids list "
_NEUTRAL += (
    "address addresses addr adresse adres direccion indirizzo smtp name names display nom nombre"
)
_SOMEONE_ELSE = re.compile(
    "repl[yi]|antwort|repondre|responder|behalf|forward|original|related|return|bounce|duplicate"
    "|assigned|manager|owner|custodian|domain|count$"
)
_SENT = {"sent", "send", "gesendet", "envoye", "envoi", "enviado", "inviato", "verzonden"}
_TIME_WORD = re.compile("time|date|datum|zeit|fecha|epoch|when")
_MESSAGE_ID = re.compile("(?!.*(internal|gmail|network|parent|repl|thread|conv)).*(message|msg)id")
COUNT = re.compile(
    "(n|no|num|number|total)?(of)?(e?mails|messages|msgs)(sent)?"
    "|(e?mail|message|msg)?s?(count|cnt|freq|frequency|total)|count(star)?\\d?|n|anzahl"
)
GUESSED = "By the values alone, took"


class _PlainTable(TableFormat):
    def guess(self, names: ColumnNames) -> dict[str, Path | None]:
        slots = super().guess(names)
        source, target = (names.first(_NAMES[slot]) for slot in ("source", "target"))
        slots["sender"] = slots["sender"] or slots.pop("other_sender") or source
        slots["to"] = slots["to"] or slots.pop("to_list") or target
        return slots

    def is_utc(self, time: Path, keys: Collection[str]) -> bool:
        is_trace = key_of(time) == "received" and {"senderaddress", "recipientaddress"} <= set(keys)
        return is_trace or super().is_utc(time, keys)


def choose(columns: Sequence[Column]) -> dict[str, Path | None]:
    """The column of each slot, by its heading and its values together."""
    people = _named_people(columns)
    others = [column for column in columns if not any(map(column.is_within, people.values()))]
    found = _id(others) | _time(others) | _people_by_values(people, others)
    if "id" not in found:
        found |= _first("count", [c for c in others if _is_count(c)])
    names = ColumnNames(column.path for column in others)
    by_name = names.each_first({"action": FORMAT.columns["action"], **SIGNS})
    return {slot: column.path for slot, column in found.items()} | by_name


def slot_of(path: Path) -> str | None:
    """Which people a heading speaks of, if any."""
    key, words = key_of(path), words_of(path)
    if key in _USUAL:
        return _USUAL[key]
    if _SOMEONE_ELSE.search("".join(words)):
        return None
    if len(words) == 1:  # run together, as in EMAILFROM
        words = (re.sub("^(e?mail|msg|message|header)(?=..)", "", words[0]),)
    told = [slot for slot, own in _TELLING.items() if not own.isdisjoint(words)]
    told += [slot for slot, own in _FIRST_WORDS.items() if words[:1] and words[0] in own.split()]
    return None if {"sender", "to"} <= set(told[:2]) and "from" in words else next(iter(told), None)


def remarks(
    columns: Sequence[Column], slots: dict[str, Path], named: Collection[Path]
) -> list[str]:
    """What was guessed from values alone, and what looks useful and was not used."""
    by_path = {column.path: column for column in columns}
    used = {slot: by_path[path] for slot, path in slots.items() if path in by_path}
    guessed = [
        f"{column.name} for the {'sender' if slot == 'sender' else 'recipients'}"
        for slot, column in used.items()
        if slot.startswith(("sender", "to")) and not slot_of(column.path)
        if column.path not in named
    ]
    unused = [
        f"{column.name} ({what})"
        for column in columns
        if not any(map(column.is_within, used.values())) and (what := _looks_like(column))
    ]
    notes = []
    if guessed:
        notes.append(f"{GUESSED} {', '.join(guessed)} (see --sender-col and --recipients-col).")
    if "count" in used:
        notes.append(f"Each row is as many messages as its {used['count'].name} (see --count-col).")
    return notes + [f"Columns not used: {', '.join(unused)}."] * bool(unused)


def _looks_like(column: Column) -> str | None:
    if column.holds_addresses:
        return "looks like people"
    is_number = column.kind in (Kind.NUMBER, Kind.FRACTION)
    if column.kind in (Kind.TIME, Kind.CLOCK, Kind.UNIX_TIME) or (
        is_number and _TIME_WORD.search(column.key)
    ):
        return "looks like a time"
    is_amount = _is_count(column) or column.words & {"weight", "count", "value", "sent"}
    return "looks like a count" if is_number and is_amount else None


def _named_people(columns: Sequence[Column]) -> Chosen:
    """For each slot, the best of the columns whose heading tells it and whose values allow it."""
    uses = Counter(word for column in columns for word in column.words)
    prefix = {word for word, count in uses.items() if count > max(1, len(columns) / 2)}
    telling = set(" ".join([*_WORDS.values(), *_FIRST_WORDS.values()]).split())
    best: Chosen = {}

    def rest(column: Column) -> set[str]:
        return column.words - telling

    def is_like_to(column: Column) -> bool:
        return "to" in best and rest(column) == rest(best["to"])

    def is_credible(column: Column, slot: str) -> bool:
        is_plain = len(column.words) == 1 or rest(column) <= prefix | set(_NEUTRAL.split())
        is_usual = column.key in _NAMES[slot].split()
        return column.holds_addresses or (
            column.could_be_people and (is_usual or is_plain or is_like_to(column))
        )

    def rank(column: Column, slot: str) -> tuple[int, ...]:
        kind = {Kind.ADDRESS: 0, Kind.EMPTY: 2}.get(column.kind, 1)
        usual = _position(column, _NAMES[slot])
        return (
            kind,
            not is_like_to(column),
            usual,
            len(column.path),
            -len(column.values),
            len(column.words),
        )

    slots = {column: slot_of(column.path) for column in columns}
    for slot in reversed(_NAMES):  # To before its copies
        own = [c for c in columns if slots[c] == slot and is_credible(c, slot)]
        best |= _first(slot, sorted(own, key=lambda column: rank(column, slot)))
    found = _consistent(best, any(column.holds_addresses for column in columns))
    fitting = [c for c in columns if (told := slots[c]) and is_credible(c, told)]
    return _with_numbered(_by_name_alike(found, fitting), columns)


def _by_name_alike(found: Chosen, fitting: Sequence[Column]) -> Chosen:
    """Where one side has only names, the other is read by its names too, or everyone is two."""
    if not {"sender", "to"} <= set(found) or found["sender"].kind == found["to"].kind:
        return found
    plain = [found[slot] for slot in ("sender", "to") if found[slot].kind == Kind.TEXT]
    known = _names_in(plain[0]) if plain else set()

    def by_name(column: Column) -> Column:
        if column.kind != Kind.ADDRESS:
            return column
        side = _SIDES.get(slot_of(column.path), slot_of(column.path))
        own = [c for c in fitting if _SIDES.get(slot_of(c.path), slot_of(c.path)) == side]
        return next((c for c in own if c.kind == Kind.TEXT and known & _names_in(c)), column)

    return {slot: by_name(column) for slot, column in found.items()}


def _names_in(column: Column) -> set[str]:
    cells = (text + ending for text in column.values for ending in ("", ";"))
    return {name for text in cells for name in split_addresses(text)}


def _with_numbered(found: Chosen, columns: Sequence[Column]) -> Chosen:
    """A list that was flattened has a column for each place: to1 and to2, or to/0 and to/1."""
    found, taken = dict(found), set(found.values())
    for slot, chosen in list(found.items()):
        for at, column in enumerate(columns if slot.startswith("to") else ()):
            is_alike = words_of(column.path) == words_of(chosen.path) and column.key != chosen.key
            if is_alike and column.could_be_people and column not in taken:
                found[f"to_{at}"] = column
    return found


def _consistent(best: Chosen, has_addresses: bool) -> Chosen:
    """One sender and all recipients, spelled alike as far as the table allows."""
    senders = [best.pop(slot) for slot in ("sender", "other_sender", "source") if slot in best]
    main = [best.pop(slot) for slot in ("to", "to_list", "target") if slot in best]

    def is_addressed(side: list[Column]) -> bool:
        return any(column.kind == Kind.ADDRESS for column in side)

    def usable(side: list[Column], other: list[Column]) -> list[Column]:
        named = [column for column in side if slot_of(column.path) not in ("source", "target")]
        if has_addresses and not (is_addressed(side) or _are_numbers(side + other)):
            side = named  # "source" and "target" may mean anything, and the people are elsewhere
        if is_addressed(other):
            unfit = (Kind.NUMBER, Kind.TEXT) if is_addressed(side) else (Kind.NUMBER,)
            side = [column for column in side if column.kind not in unfit]
        return [column for column in side if column in named] or side

    senders, main = usable(senders, main), usable(main, senders)
    if senders and senders[0].kind in (Kind.ADDRESS, Kind.TEXT):  # so numbers count recipients
        main = [column for column in main if column.kind != Kind.NUMBER]
        best = {slot: column for slot, column in best.items() if column.kind != Kind.NUMBER}
    best = {slot: column for slot, column in best.items() if not _is_mark(column)}
    found = dict(zip(("sender", "other_sender"), senders, strict=False))
    return found | dict(zip(("to", "to_list"), main, strict=False)) | dict(reversed(best.items()))


def _are_numbers(side: list[Column]) -> bool:
    return bool(side) and all(column.kind == Kind.NUMBER for column in side)


def _is_mark(column: Column) -> bool:
    """A column "cc" may only say whether the row's recipient was in copy."""
    return bool(column.cells) and {cell.lower() for cell in column.cells} <= set("01yntf")


def _people_by_values(named: Chosen, others: Sequence[Column]) -> Chosen:
    """Complete ``named`` from the other columns of addresses, if only one reading fits."""
    if "sender" in named and "to" in named:
        return named
    free = [c for c in others if c.holds_addresses and not _SOMEONE_ELSE.search(c.key)]
    free = [
        c for c in free if not any(o is not c and c.is_within(o) and o.path < c.path for o in free)
    ]
    has_no_header = all(column.key.isdigit() for column in others)
    if "sender" not in named:
        # A sender is one person, and is on nearly every row.
        most = max((len(column.values) for column in free), default=0)
        single = [c for c in free if not c.has_lists and len(c.values) > 0.9 * most]
        if len(single) != 1 and not (single and has_no_header and len(free) == 2):
            return named
        named = {"sender": single[0]} | named
        free.remove(single[0])
    if "to" in named or (len(free) > 1 and not all(column.has_lists for column in free)):
        return named
    return named | {f"to_{at}" if at else "to": column for at, column in enumerate(free)}


def _time(columns: Sequence[Column]) -> Chosen:
    def is_time(column: Column) -> bool:
        has_word = _TIME_WORD.search(column.key) or column.key.isdigit()
        if column.kind == Kind.TIME or (column.kind == Kind.UNIX_TIME and has_word):
            return True
        is_count = column.key in ("sent", "received") and all(len(n) < 5 for n in column.values)
        is_number = column.kind in (Kind.NUMBER, Kind.FRACTION, Kind.UNIX_TIME)
        return (
            is_number
            and not is_count
            and (column.key in TIME.split() or column.key.endswith(("timestamp", "date")))
        )

    def rank(column: Column) -> tuple[int, ...]:
        is_sent = column.words & _SENT or column.key.endswith("sent")
        usual = min(_position(column, TIME), TIME.split().index("date") if is_sent else len(TIME))
        return usual, not column.words & {"date", "time", "timestamp"}, len(column.words)

    # Unreadable times still tell which rows belong together.
    unread = [c for c in columns if c.key in TIME.split() and c.kind in (Kind.TEXT, Kind.EMPTY)]
    found = _first("time", sorted(filter(is_time, columns), key=rank) + sorted(unread, key=rank))
    if not found or all(
        re.search(r"(?<![\d:])(?!00:00|12:00(:00)? AM)\d+:\d\d", text)
        for text in found["time"].values
    ):
        return found

    def distance(clock: Column) -> tuple[int, ...]:
        day, hour = (_TIME_WORD.sub("", column.key) for column in (found["time"], clock))
        return day != hour, abs(columns.index(clock) - columns.index(found["time"]) - 1)

    clocks = [c for c in columns if c.kind == Kind.CLOCK and not re.search("dura|delay", c.key)]
    return found | _first("clock", sorted(clocks, key=distance))


def _id(columns: Sequence[Column]) -> Chosen:
    ids = [c for c in columns if c.key in ID.split() or _MESSAGE_ID.fullmatch(c.key)]
    return _first("id", sorted(ids, key=lambda c: (c.key == "id", _position(c, ID), len(c.path))))


def _is_count(column: Column) -> bool:
    return column.kind == Kind.NUMBER and bool(COUNT.fullmatch(column.key))


def _position(column: Column, names: str) -> int:
    return names.split().index(column.key) if column.key in names.split() else len(names)


def _first(slot: str, columns: Sequence[Column]) -> Chosen:
    return {slot: columns[0]} if columns else {}


FORMAT = _PlainTable(
    name="table",
    columns={
        "id": ID,
        "time": TIME,
        "sender": FROM,
        "other_sender": SENDER,
        "to": TO,
        "to_list": RECIPIENT,
        **COPIES,
        "action": "action disposition deliverystatus status",
    },
    drops=[
        ("draft", Where("action", "^draft$")),
        ("rejected", Where("action", "^(reject(ed)?|refused|blocked)$")),
    ],
)
