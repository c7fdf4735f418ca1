"""From a table of cells, one column a slot, to events: what the format says its rows mean."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import scramble
from tmmsb_spark.people.identities import whole
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.clean.addresses import NAME_BEFORE_ADDRESS, People, is_surname_first
from tmmsb_spark.readers.clean.arrays import (
    Pairs,
    coded,
    content_of,
    each_distinct,
    flags,
    hashed,
    listed,
    looked_up,
    nulled,
    texts_at,
)
from tmmsb_spark.readers.clean.events import Events, others
from tmmsb_spark.readers.clean.merging import DELIVERS, EXPANDS, routes_in
from tmmsb_spark.readers.clean.replies import PARENTS, decoded_subjects, has_prefix, reply_codes
from tmmsb_spark.readers.clean.times import TimeStyle, clocks_seen, instants, is_midnight
from tmmsb_spark.readers.clean.values import as_text
from tmmsb_spark.readers.detect.inventory import joins_on_time
from tmmsb_spark.readers.files.delimited import OPEN_QUOTE
from tmmsb_spark.readers.formats import automatic, forums
from tmmsb_spark.readers.formats import columns as column_names
from tmmsb_spark.readers.formats.base import Format, Layout, Take, Where
from tmmsb_spark.readers.options import ReadOptions, zone_named
from tmmsb_spark.readers.records import (
    DROPS,
    ID_PART,
    JOINED,
    NO_IDS,
    NOTHING,
    PLACE,
    REWRITINGS,
    ROW_DROPS,
    Seen,
    bad,
    day_first,
    has_dates_alone,
)

MOST_COUNTED = 10_000_000  # messages that the counts of one batch of rows may stand for
_HAS_CLOCK = r"\d[:hT]\d|\d \d+[.]\d|^\d{9}"
_NO_COUNT = bad("a count that is no whole number")


class Cells:
    """A table's columns by slot. A slot that the layout lacks is empty."""

    def __init__(self, table: pa.Table) -> None:
        self.count = len(table)
        self.columns = {
            slot: cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
            for slot, cells in zip(table.column_names, table.columns, strict=True)
        }
        self._coded: dict[str, tuple[np.ndarray, pa.Array]] = {}  # several tests read one column

    def has(self, slot: str) -> bool:
        return slot in self.columns and self.columns[slot].null_count < self.count

    def text(self, slot: str) -> pa.Array:
        return as_text(self.columns[slot]) if self.has(slot) else pa.nulls(self.count, pa.string())

    def is_filled(self, slot: str) -> np.ndarray:
        return flags(pc.not_equal(pc.ascii_trim(self.text(slot), " "), ""))

    def holds(self, where: Where | None) -> np.ndarray:
        if where is None or not self.has(where.slot):
            return np.zeros(self.count, bool)
        if where.word and where.word.encode() not in content_of(self.text(where.slot)).lower():
            return np.zeros(self.count, bool)
        if where.slot not in self._coded:
            self._coded[where.slot] = coded(self.text(where.slot))
        codes, distinct = self._coded[where.slot]
        search = re.compile(where.pattern).search
        found = [bool(search(text.strip(" ").lower())) for text in listed(distinct)]
        return looked_up(np.array(found, bool), codes, False)

    def update(self, columns: Mapping[str, pa.Array]) -> None:
        self.columns |= columns
        self._coded = {slot: own for slot, own in self._coded.items() if slot not in columns}

    def taken(self, take: Take) -> pa.Array:
        texts = self.text(take.slot)
        if take.extract:
            find = re.compile(take.extract).findall
            texts = each_distinct(texts, lambda text: ";".join(find(text)), pa.string())
        is_unwanted = self.holds(take.unless) | (bool(take.only) & ~self.holds(take.only))
        return nulled(texts, is_unwanted)

    def drops(self, slot: str) -> np.ndarray:
        """The code of the reason that each cell names, or 0."""
        if not self.has(slot):
            return np.zeros(self.count, np.int8)
        codes = each_distinct(self.text(slot), lambda why: DROPS[why.partition(":")[0]], pa.int8())
        return codes.fill_null(0).to_numpy()

    def id(self, slot: str) -> pa.Array:
        if not self.has(slot) or pa.types.is_integer(self.columns[slot].type):
            return self.text(slot)
        ids = pc.ascii_trim_whitespace(self.text(slot))
        return nulled(ids, flags(pc.is_in(ids, pa.array(NO_IDS))))


def events_of(
    table: pa.Table,
    group: int,
    layout: Layout,
    seen: Seen,
    options: ReadOptions,
    allowed: list[str],
) -> Events:
    """``table`` also has ``status``, ``rows`` and a place. ``seen`` says what to expect.

    The reasons in ``allowed`` drop nothing.
    """
    format, cells = formats.named(layout.format), Cells(_repeated(_without_noise(table, layout)))
    count = cells.count
    if conversion := format.conversion:
        read = (listed(cells.text(slot)) for slot in conversion.reads)
        results = list(map(conversion.function, *read))
        for at, slot in enumerate(conversion.writes):
            cells.update({slot: pa.array([result[at] for result in results], pa.string())})
    if cells.has("subject"):
        cells.update({"subject": decoded_subjects(cells.columns["subject"])})
    drop = _drops(cells, format, allowed)
    is_no_message = (drop > 0) & (cells.drops("status") > 0)
    follows, is_expansion = cells.holds(format.follows), cells.holds(format.expansion)
    is_null_path = cells.holds(format.null_path)
    has_path = cells.is_filled(format.null_path.slot)
    cells.update({slot: cells.taken(take) for slot, take in format.derived.items()})

    if Seen.BY_NAME in seen:
        by_name = pc.replace_substring_regex(cells.text("sender"), NAME_BEFORE_ADDRESS, r"\1")
        cells.update({"sender": by_name})
    people, names = _people(cells, drop, is_expansion, seen, options.join_plus_tags)
    if Seen.INGESTED not in seen:
        is_exchange = flags(pc.match_substring(names, automatic.EXCHANGE_ITSELF))
        drop[looked_up(is_exchange, people["sender"], False) & (drop == 0)] = DROPS["bounce"]
    times, found = _times(cells, layout, seen, options)
    entries = cells.id("other_id")
    ids = pc.coalesce(cells.id("id"), entries) if cells.has("other_id") else cells.id("id")
    ids = nulled(ids, is_no_message)
    keys = hashed(ids)
    is_nameless = flags(ids.is_null()) & ~is_no_message
    if is_nameless.any() and cells.has("time") and "count" not in layout.slots:
        midnights = is_midnight(times, zone_named(options.timezone))
        found |= clocks_seen(times, midnights) & Seen.TIMES_OF_DAY if layout.paths else NOTHING
        may_join = is_nameless & ~_is_date_alone(cells, midnights, seen)
        if joins_on_time(layout, seen):
            joining = _joining_ids(cells, texts_at(names, people["sender"]), times)
            ids = pc.coalesce(ids, nulled(joining, ~may_join))
        keys = np.where(may_join, _moment_keys(names, people["sender"], times, ids), keys)
    has_parent_column = "parent" in cells.columns or bool(layout.columns.keys() & PARENTS)
    columns = {
        "id": ids,
        "key": keys,
        "entry": hashed(entries),
        "follows": follows,
        "time": times,
        **people,
        "stage": _stages(cells, format),
        "return_path": np.where(is_null_path, -1, has_path).astype(np.int8),
        "drop": drop,
        "cause": nulled(cells.text("status"), ~is_no_message),
        "removed": np.zeros(count, np.int32),
        "label": cells.text("forum"),
        "reply": reply_codes(cells.columns, count, has_parent_column),
        **{name: cells.columns[name] for name in ("rows", *PLACE)},
    }
    events = Events(pa.table(columns), names)
    if layout.paths:
        found |= _found_in_table(events, cells)
    events = replace(events, seen=frozenset((group, finding) for finding in found))
    if cells.has("route_from"):
        routes = routes_in(cells.text("route_from"), cells.text("route_to"), options.join_plus_tags)
        events = replace(events, routes=routes)
    if layout.forum is not None:
        return _with_replies(*_as_posts(events, cells, layout.forum))
    return _with_replies(events, cells.id("parent")) if cells.has("parent") else events


def _without_noise(table: pa.Table, layout: Layout) -> pa.Table:
    """In delimited text: headers that come again, and lists that were lost."""
    names = {slot: layout.columns.get(slot, ("",))[0].lower() for slot in ("sender", "to")}
    if not (layout.dialect and all(names.values())):
        return table
    is_lost = pc.match_substring_regex(table["to"], column_names.TYPE_NAME).fill_null(False)
    if pc.any(is_lost).as_py():
        status = pc.if_else(is_lost, bad(column_names.lost_people()), table["status"])
        table = _with_status(table, status)
    is_header = np.ones(len(table), bool)
    for slot, name in names.items():
        if is_header.any():
            cells = pc.ascii_lower(pc.ascii_trim_whitespace(table[slot]))
            is_header &= flags(pc.equal(cells, name).combine_chunks())
    return table.filter(~is_header) if is_header.any() else table


def _repeated(table: pa.Table) -> pa.Table:
    """Each row as many times as its count says."""
    if "count" not in table.column_names:
        return table

    def number(text: str) -> int:
        return int(name) if re.fullmatch("[0-9]{1,12}", name := whole(text.strip())) else -1

    counts = each_distinct(Cells(table).text("count"), number, pa.int64()).fill_null(-1).to_numpy()
    if counts.sum() > MOST_COUNTED:
        raise InputError(
            f"the counts in one part of the log add up to more than the limit of {MOST_COUNTED:,} "
            "messages. Scale them down, or pass --count-col none to read each row as one message."
        )
    errors = texts_at(
        pa.array([_NO_COUNT, "zero_count"]), np.select([counts < 0, counts == 0], [0, 1], -1)
    )
    table = _with_status(table, pc.coalesce(table["status"], errors))
    return table.take(np.repeat(np.arange(len(table)), np.maximum(counts, 1)))


def _with_status(table: pa.Table, status: pa.Array) -> pa.Table:
    return table.set_column(table.schema.get_field_index("status"), "status", status)


def _drops(cells: Cells, format: Format, allowed: list[str]) -> np.ndarray:
    """The first reason that holds."""
    reasons = [cells.drops("status"), cells.drops("verdict")]
    reasons += [
        cells.holds(where) * DROPS[reason]
        for reason, where in [*format.drops, *automatic.DROPS]
        if cells.has(where.slot)
    ]
    if cells.has("subject"):
        reasons.append(_drops_by_subject(cells.columns["subject"]))
    tests = [~np.isin(drop, [0, *(DROPS[reason] for reason in allowed)]) for drop in reasons]
    return np.select(tests, reasons, 0).astype(np.int8)


def _drops_by_subject(subjects: pa.Array) -> np.ndarray:
    drop = np.zeros(len(subjects), np.int8)
    rows = np.flatnonzero(has_prefix(subjects, "|".join(automatic.PREFIXES.values())))
    for reason, prefixes in automatic.PREFIXES.items() if len(rows) else ():
        drop[rows[has_prefix(subjects.take(rows), prefixes)]] = DROPS[reason]
    return drop


def _stages(cells: Cells, format: Format) -> np.ndarray:
    is_unnamed = cells.holds(format.members) & ~cells.is_filled("original")
    is_delivery = cells.holds(format.delivery)
    return np.select([is_unnamed, is_delivery], [EXPANDS, DELIVERS], 0).astype(np.int8)


def _people(
    cells: Cells, drop: np.ndarray, is_expansion: np.ndarray, seen: Seen, join_plus_tags: bool
) -> tuple[dict[str, pa.Array], pa.Array]:
    """The columns of events that concern people, and their names."""
    people, count = People(seen), cells.count

    def first(slot: str) -> np.ndarray:
        return people.first(cells.columns[slot]) if cells.has(slot) else np.full(count, -1)

    def every(*slots: str) -> Pairs:
        return Pairs.joined(*(people.every(cells.columns[s]) for s in slots if cells.has(s)))

    def recoded(pairs: Pairs) -> Pairs:
        return Pairs(pairs.rows, codes[pairs.values])

    own = first("sender")
    written = np.where(own < 0, first("other_sender"), own)
    addressed = every(*(slot for slot in cells.columns if slot.partition("_")[0] == "to"))
    expanded, originals = every("lists"), every("original")
    true_ids, kinds = people.true_ids(join_plus_tags)
    codes, names = coded(true_ids)
    senders = looked_up(codes, written).astype(np.int32)
    recipients = others(recoded(addressed), senders)
    if drop.any():
        recipients = recipients.at(~np.isin(drop, ROW_DROPS)[recipients.rows])
    # An address that is also delivered to forwards a copy, and is no list.
    replaced = [recoded(expanded), recoded(originals).without(recipients)]
    if is_expansion.any():
        replaced.append(recipients.at(is_expansion[recipients.rows]))
    rewritten = [_rewritten_by_reader(cells.text("rewritten"))] if cells.has("rewritten") else []
    if (kinds >= 0).any():
        for rows, on_them in (np.arange(count), written), addressed:
            found = Pairs(rows, looked_up(kinds, on_them))
            rewritten.append(found.at(found.values >= 0))
    columns = {
        "sender": senders,
        "is_stand_in": own < 0,
        "recipients": recipients.lists(count),
        "replaced": Pairs.joined(*replaced).lists(count),
        "rewritten": Pairs.joined(*rewritten).lists(count),
    }
    return columns, names


def _rewritten_by_reader(kinds: pa.Array) -> Pairs:
    def codes(text: str) -> list[int]:
        return [list(REWRITINGS).index(kind) for kind in text.split(";") if kind in REWRITINGS]

    return Pairs.of(each_distinct(kinds, codes, pa.list_(pa.int32())))


def _times(
    cells: Cells, layout: Layout, seen: Seen, options: ReadOptions
) -> tuple[np.ndarray, Seen]:
    if not cells.has("time"):
        return np.full(cells.count, np.nan), NOTHING
    order = options.date_order == "day-first" if options.date_order else day_first(seen)
    style = TimeStyle(UTC if layout.is_utc else zone_named(options.timezone), layout.numbers, order)
    return instants(cells.columns["time"], style, cells.columns.get("clock"))


def _is_date_alone(cells: Cells, midnights: np.ndarray, seen: Seen) -> np.ndarray:
    """Which rows tell only a day. That cannot show two rows to be one message."""
    if has_dates_alone(seen) or not midnights.any():
        return midnights
    is_alone = midnights.copy()
    for slot in filter(cells.has, ("time", "clock")):
        written = as_text(cells.columns[slot].filter(midnights))
        is_alone[midnights] &= ~flags(pc.match_substring_regex(written, _HAS_CLOCK))
    return is_alone


def _moment_keys(
    names: pa.Array, senders: np.ndarray, times: np.ndarray, ids: pa.Array
) -> np.ndarray:
    """One key for a sender and a time, so that copies meet whichever kind of table holds them."""
    is_unread = np.isnan(times)
    moments = scramble(np.nan_to_num(times).astype(np.int64))
    keys = scramble(looked_up(hashed(names), senders, 0) ^ moments)
    return np.where(is_unread, hashed(nulled(ids, ~is_unread)), keys)


def _joining_ids(cells: Cells, senders: pa.Array, times: np.ndarray) -> pa.Array:
    """For rows with one recipient each: their sender and time, as written if it is unreadable."""
    texts = pa.array(times, from_pandas=True).cast(pa.int64(), safe=False).cast(pa.string())
    if texts.null_count:
        texts = pc.coalesce(texts, cells.id("time"))
    return pc.binary_join_element_wise(JOINED, senders.fill_null(""), texts, ID_PART)


def _found_in_table(events: Events, cells: Cells) -> Seen:
    """What a file's head may have missed, and would change how its rows are read."""
    has_comma = looked_up(flags(is_surname_first(events.names)), events["sender"], False)
    has_open_quote = (
        cells.has("status") and pc.any(pc.equal(cells.text("status"), OPEN_QUOTE)).as_py()
    )
    found = {
        Seen.LISTS: (events.sizes > 1).any(),
        Seen.SURNAME_FIRST: has_comma.any(),
        Seen.OPEN_QUOTES: has_open_quote,
    }
    return Seen(sum(finding for finding, is_seen in found.items() if is_seen))


def _as_posts(events: Events, cells: Cells, forum: str) -> tuple[Events, pa.Array]:
    """A message to the list, or to nobody, is a post and has a parent. Any other stays mail."""
    recipients = events.pairs("recipients")
    is_post = events.sizes == 0
    is_post[recipients.rows[flags(pc.equal(events.names, forum))[recipients.values]]] = True
    ids, *cited = (listed(cells.id(slot)) for slot in ("id", "in_reply_to", "references"))
    parents = [
        parent.strip("<>") if parent and own and not own.startswith("<") else parent
        for own, parent in zip(ids, map(forums.parent_of, *cited), strict=True)
    ]
    events = events.changed(recipients=recipients.at(~is_post[recipients.rows]))
    return events, nulled(pa.array(parents, pa.string()), ~is_post)


def _with_replies(events: Events, parents: pa.Array) -> Events:
    """In a forum a reply is two rows: its own message, and a recipient of its parent's."""
    is_reply = flags(parents.is_valid()) & (events["drop"] == 0) & (events["return_path"] >= 0)
    replies, parents = events.where(is_reply), parents.filter(is_reply)
    count, authors = len(replies), Pairs(np.arange(len(replies)), replies["sender"])
    replies = replies.changed(
        id=parents,
        key=hashed(parents),
        follows=np.ones(count, bool),
        time=np.full(count, np.nan),
        sender=np.full(count, -1),
        recipients=authors.at(authors.values >= 0),
        rewritten=Pairs.joined(),
        return_path=np.zeros(count, np.int8),
        label=pa.nulls(count, pa.string()),
        reply=np.zeros(count, np.int8),
        rows=np.zeros(count, np.int32),
    )
    return replace(events, table=pa.concat_tables([events.table, replies.table]))
