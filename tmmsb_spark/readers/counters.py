"""Count what became of every row of a log, and put the result in words. No Spark."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute as pc

from tmmsb_spark.errors import InputError, NoMessages
from tmmsb_spark.readers.clean import replies
from tmmsb_spark.readers.clean.arrays import coded, flags
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.detect.inventory import Inventory
from tmmsb_spark.readers.files import streams
from tmmsb_spark.readers.formats.base import Sniffed
from tmmsb_spark.readers.options import ReadOptions, tolerance
from tmmsb_spark.readers.records import (
    BAD_LINE,
    JOINED,
    NAMELESS,
    PLACE,
    REASONS,
    REWRITINGS,
    Seen,
    is_order_open,
)

EXAMPLES = 3
_LISTED_FILES = 100
_SUBJECTS_WITH_A_REPLY = 500  # so many real ones have one
_DID, _WOULD_DO = ("Dropped", "Kept", "Skipped"), ("Would drop", "Found", "Would skip")
_ORDER_ADVICE = "Pass --date-order day-first or --date-order month-first."
_SEARCHED = 1 << 30  # for a line's number, the driver reads no further into a file than this

Place = list[int]  # as in PLACE


@dataclass
class Counts:
    """Of some messages. They add up."""

    totals: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)  # a bad line's reason has its cause
    rewritten: Counter[str] = field(default_factory=Counter)  # ids on kept messages, by kind
    reply_sources: Counter[str] = field(default_factory=Counter)  # kept messages, by what told
    places: dict[str, list[Place]] = field(default_factory=dict)  # the first, for each of dropped
    seen: frozenset[tuple[int, Seen]] = frozenset()

    def count(self, messages: Events) -> None:
        rows, is_kept, ids = messages["rows"], messages["drop"] == 0, messages.column("id")
        is_joined = flags(pc.starts_with(ids, JOINED))
        is_nameless = flags(pc.starts_with(ids, NAMELESS).fill_null(True))
        totals = {
            "rows": rows,
            "kept": is_kept,
            "without_time": is_kept & np.isnan(messages["time"]),
            "removed": is_kept * messages["removed"],
            "orphans": rows == 0,  # replies to something that is not in the log
            "keyed": messages["key"] != 0,
            "nameless": is_kept & is_nameless,
            "joined": is_kept & is_joined,
            "replies": is_kept & (messages["reply"] % 2 == 1),
        }
        self.reply_sources.update(replies.by_source(messages["reply"][is_kept]))
        self.seen |= messages.seen
        self.totals.update({name: int(values.sum()) for name, values in totals.items()})
        own, kinds = messages.pairs("rewritten")
        by_kind = np.bincount(kinds[is_kept[own]], minlength=len(REWRITINGS)).tolist()
        self.rewritten.update(dict(zip(REWRITINGS, by_kind, strict=True)))
        self._count_drops(messages.where(~is_kept & (rows > 0)))

    def add(self, other: "Counts") -> None:
        self.totals += other.totals
        self.dropped += other.dropped
        self.rewritten += other.rewritten
        self.reply_sources += other.reply_sources
        self.seen |= other.seen
        for why, places in other.places.items():
            self._note(why, places)

    def _count_drops(self, dropped: Events) -> None:
        """A row that is no part of a message counts as its rows, and a message as one."""
        causes, texts = coded(dropped.column("cause"))
        kinds = np.where(causes < 0, dropped["drop"] - 1, len(REASONS) + causes)
        names = [*REASONS, *texts.to_pylist()]
        weights = np.where(causes < 0, 1, dropped["rows"])
        places = np.column_stack([dropped[name] for name in PLACE])
        for kind in np.unique(kinds):
            own, why = places[kinds == kind], names[kind]
            self.dropped[why] += int(weights[kinds == kind].sum())
            self._note(why, own[np.lexsort(own.T[::-1])[:EXAMPLES]].tolist())

    def _note(self, why: str, places: list[Place]) -> None:
        self.places[why] = sorted(self.places.get(why, []) + places)[:EXAMPLES]


@dataclass(kw_only=True)
class Counters(Counts):
    """The counts of a whole log."""

    inventory: Inventory
    options: ReadOptions

    @property
    def rows(self) -> int:
        return self.totals["rows"]

    @property
    def kept(self) -> int:
        return self.totals["kept"]

    @property
    def by_reason(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for reason, count in self.dropped.items():
            totals[reason.partition(":")[0]] += count
        return {reason: totals[reason] for reason in REASONS if totals[reason]}

    @cached_property
    def examples(self) -> dict[str, list[dict[str, str]]]:
        files = self.inventory.files
        examples: dict[str, list[dict[str, str]]] = defaultdict(list)
        for status, _ in self.dropped.most_common():
            reason, _, cause = status.partition(":")
            for number, start, line in self.places[status]:
                if len(examples[reason]) < EXAMPLES:
                    file = files[number]
                    example = {"file": file.source.name, "place": _place(file, start, line)}
                    examples[reason].append(example | ({"cause": cause} if cause else {}))
        return {reason: examples[reason] for reason in self.by_reason}

    @property
    def is_order_open(self) -> bool:
        """Whether day and month could be swapped in the dates."""
        groups = self.inventory.groups
        return not self.options.date_order and any(is_order_open(group.seen) for group in groups)

    @property
    def has_masked_subjects(self) -> bool:
        """Whether subjects were blanked or hashed, so that every message would pass for new."""
        is_only_source = self.reply_sources["subject"] == self.reply_sources.total()
        are_many = self.reply_sources["subject"] >= _SUBJECTS_WITH_A_REPLY
        return is_only_source and are_many and not self.totals["replies"]

    @property
    def known_from(self) -> Counter[str]:
        """The kept messages of which the log tells whether they are replies, by its source."""
        return Counter() if self.has_masked_subjects else +self.reply_sources

    @property
    def notes(self) -> list[str]:
        notes = list(dict.fromkeys(note for file in self.inventory.files for note in file.notes))
        if orphans := self.totals["orphans"]:
            notes.append(f"Posts or comments with replies but not in the log: {orphans:,}.")
        if self.has_masked_subjects:
            notes.append("No subject starts as a reply does, so the subjects were taken as masked.")
        if self.is_order_open:
            notes.append(
                "Day and month could be swapped, so a job would stop. The month was read first "
                f"here. {_ORDER_ADVICE}"
            )
        return notes

    def check(self, names: list[str]) -> None:
        """Refuse a log that may not be used."""
        name = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
        bad = self.by_reason.get(BAD_LINE, 0)
        few, share = tolerance(self.options.max_bad_share)
        if bad > max(few, share * self.rows) or (bad and bad == self.rows):
            raise InputError(
                f"{name}: {bad:,} of {self.rows:,} lines are unreadable, such as "
                f"{self.example(BAD_LINE)}. Fix them, or raise --max-bad-share from {share:g}."
            )
        for file in self.inventory.files:  # larger files beside it must not hide the loss of one
            if file.is_head_unreadable and bad > few and self.options.max_bad_share is None:
                raise InputError(
                    f"{file.source.name}: most of its first lines do not fit its header. Fix "
                    "them, leave the file out, or allow for them with --max-bad-share."
                )
        if self.is_order_open:
            raise InputError(
                f"{name}: day and month could be swapped in its dates. {_ORDER_ADVICE}"
            )
        if not self.kept:
            drops = "; ".join(f"{REASONS[why]}: {n:,}" for why, n in self.by_reason.items())
            raise NoMessages(
                f"{name}: no usable message in {self.rows:,} rows{f' ({drops})' * bool(drops)}. "
                "Check the input, the filters, --sender-col and --recipients-col.",
                self.by_reason,
            )

    def counts(self) -> dict[str, Any]:
        skipped = self.inventory.skipped
        return {
            "rows_read": self.rows,
            "messages_kept": self.kept,
            "rows_merged": self.rows - self.kept - self.dropped.total(),
            "dropped": self.by_reason,
            "examples": self.examples,
            "messages_without_time": self.totals["without_time"],
            "recipients_removed": self.totals["removed"],
            "ids_rewritten": {k: self.rewritten[k] for k in REWRITINGS if self.rewritten[k]},
            "replies": self.totals["replies"],
            "replies_known_from": dict(sorted(self.known_from.items())),
            "files_read": dict(Counter(file.format_name for file in self.inventory.files)),
            "columns": self.inventory.columns[:_LISTED_FILES],
            "files_skipped": len(skipped),
            "skipped": list(map(str, skipped.values()))[:_LISTED_FILES],
            "notes": self.notes,
        }

    def numbers(self) -> dict[str, Any]:
        """``counts`` without anything that quotes the input, such as a file's name or a heading."""
        return self.counts() | {"examples": {}, "columns": [], "skipped": [], "notes": []}

    def summary(self) -> str:
        counts = self.counts()
        files = f"{many(len(self.inventory.files), 'file')} ({', '.join(counts['files_read'])})"
        lines = [
            f"Read {many(self.rows, 'row')} from {files} and kept {many(self.kept, 'message')}."
        ]
        for columns in counts["columns"][:EXAMPLES]:
            used = "; ".join(f"{slot}: {', '.join(names)}" for slot, names in columns.items())
            lines.append(f"Columns used ({used}).")
        if merged := counts["rows_merged"]:
            lines.append(f"Merged {many(merged, 'further row')} of the same messages.")
        return "\n".join([*lines, *self.remarks(), self.about_replies()])

    def about_replies(self) -> str:
        known = self.known_from.total()
        if not known:
            return "The log does not say which messages are replies (see docs/logs.md)."
        counted = self.known_from.most_common()
        sources = [f"{replies.SOURCES[name]} for {count:,}" for name, count in counted]
        told = "; ".join(sources) if len(sources) > 1 else replies.SOURCES[counted[0][0]]
        rest = f" The log does not say for {self.kept - known:,} more." * (known < self.kept)
        return f"Replies: {self.totals['replies']:,} of {many(known, 'message')}, by {told}.{rest}"

    def remarks(self, is_preview: bool = False) -> list[str]:
        """Everything that was left out or assumed."""
        dropped, kept, skipped = _WOULD_DO if is_preview else _DID
        counts = self.counts()
        lines = []
        for reason, count in self.by_reason.items():
            has_example = reason == BAD_LINE or not is_preview
            example = f" (such as {self.example(reason)})" if has_example else ""
            lines.append(f"{dropped} {count:,}: {REASONS[reason]}{example}.")
        if rewritten := counts["ids_rewritten"]:
            kinds = "; ".join(f"{REWRITINGS[kind]}: {n:,}" for kind, n in rewritten.items())
            lines.append(f"Rewrote {many(self.rewritten.total(), 'id')} ({kinds}).")
        if removed := counts["recipients_removed"]:
            lines.append(f"The filters took {many(removed, 'recipient')} off kept messages.")
        if untimed := counts["messages_without_time"]:
            lines.append(f"{kept} {many(untimed, 'message')} with no readable time.")
        if counts["skipped"]:
            lines.append(
                f"{skipped} {many(counts['files_skipped'], 'file')}. {counts['skipped'][0]}"
            )
        return lines + self.notes

    def example(self, reason: str) -> str:
        example = self.examples[reason][0]
        cause = f": {example['cause']}" if reason == BAD_LINE else ""
        return f"{example['file']}, {example['place']}{cause}"


def many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _place(file: Sniffed, start: int, line: int) -> str:
    """``line`` counts from the byte ``start``, at which a task began."""
    if file.layout.container in ("parquet", "spark-table"):
        return f"row {line}" if line else "a row"
    if file.layout.container == "json-array":
        return f"object {line}"
    if start and (file.source.filesystem is None or start > _SEARCHED):
        return f"after byte {start}"
    if start:
        with streams.open_bytes(file.source, 0, start) as stream:
            while chunk := stream.read(streams.CHUNK):
                line += chunk.count(b"\n")
    return f"line {line}"
