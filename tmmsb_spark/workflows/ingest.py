"""Write an opened log as a folder of messages, with the counters of its rows."""

import csv
import io
import logging
import re
import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from tmmsb_spark.engine.packed_log import pack
from tmmsb_spark.engine.parts import Parts, Rows, as_frame
from tmmsb_spark.engine.publishing import check_rows
from tmmsb_spark.engine.tables import write_table
from tmmsb_spark.engine.vocabulary import PEOPLE, named_block
from tmmsb_spark.inference.automated import REASONS, find_signs
from tmmsb_spark.readers.detect.ingested import MARKER
from tmmsb_spark.readers.files.archives import as_cell
from tmmsb_spark.readers.log import Log
from tmmsb_spark.readers.plausibility import ids_like_times, misreadings
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.output import OutputKind
from tmmsb_spark.workflows.staff import signs_in

MESSAGES = OutputKind("a folder of ingested messages", MARKER)
LABELS = "_labels.csv"  # Spark and pandas skip names that start with an underscore
SAMPLE = 100_000  # messages
_ROBOTS_SHOWN = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checks:
    """Warnings of a misread, and the addresses that a fit will take as automated."""

    warnings: list[str]
    robots: dict[str, str]  # each with its reason, the busiest first

    @classmethod
    def of(
        cls,
        people: pa.Array,
        sent: np.ndarray,
        received: np.ndarray,
        signs: np.ndarray,
        is_whole: bool = True,
    ) -> "Checks":
        rows = sorted(np.flatnonzero(signs), key=lambda row: -sent[row] - received[row])
        robots = {people[row].as_py(): REASONS[signs[row]] for row in rows}
        return cls(misreadings(people, sent, received, is_whole), robots)

    @classmethod
    def on_driver(cls, messages: pa.Table, is_whole: bool) -> "Checks":
        block, people = named_block(messages["sender"], messages["recipients"])
        sent, received = block.sent(len(people)), block.received(len(people))
        if not is_whole and len(block) < SAMPLE:  # too few to judge by anything else
            return cls(ids_like_times(people, sent, received), {})
        return cls.of(people, sent, received, find_signs(block, len(people)), is_whole)

    def counts(self, is_hashed: bool) -> dict[str, Any]:
        robots = [
            {"person": person, "why": why, "flag": _exclusion(person, is_hashed)}
            for person, why in self.robots.items()
        ]
        return {"warnings": self.warnings, "likely_robots": robots}

    def lines(self) -> list[str]:
        lines = [f"Warning: {warning}" for warning in self.warnings]
        shown = list(self.robots.items())[:_ROBOTS_SHOWN]
        lines += [f"Automated: {person} {why}." for person, why in shown]
        if rest := len(self.robots) - len(shown):
            lines.append(f"Automated: {rest:,} more, which {MARKER} lists.")
        if shown:
            lines.append(
                "A fit gives them no say in the groups, unless --not-automated names them."
            )
        return lines


def _exclusion(person: str, is_hashed: bool) -> str:
    """--exclude does not know pseudonyms."""
    pattern = shlex.quote(re.sub("[,*]", "?", person))
    return f"--exclude {'ADDRESS' if is_hashed else pattern}"


def examine(messages: Rows, count: int) -> Checks:
    """Look at the first messages. Only if they raise a doubt is the rest of a large log counted."""
    first = Parts.of(as_frame(messages).select(*PEOPLE.names).limit(SAMPLE), iter).collect()
    sample = pa.Table.from_batches(first) if first else PEOPLE.empty_table()
    found = Checks.on_driver(sample, is_whole=count <= SAMPLE)
    if count <= SAMPLE or not (found.warnings or found.robots):
        return found
    with pack(messages) as log:
        sent, received = log.activity.sent, log.activity.received
        return Checks.of(log.vocabulary.people, sent, received, signs_in(log))


def write_messages(log: Log, folder: Location) -> Checks:
    """Fill a staged folder: Parquet files, a forum's labels, and last ``_ingest.json``."""
    logger.info(f"Writing {log.counters.kept:,} messages")
    write_table(log.handed_on, folder)
    check_rows(folder, log.counters.kept)
    if log.labels is not None:
        _write_labels(log.labels, folder / LABELS)
    logger.info("Checking the messages")
    checks = examine(log.direct, log.counters.kept)
    counts = log.counts() | checks.counts(is_hashed=log.key is not None)
    (folder / MESSAGES.marker).write_json(counts | log.aliases.record())
    return checks


def _write_labels(labels: DataFrame, file: Location) -> None:
    with io.TextIOWrapper(file.create(), encoding="utf-8", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(labels.columns)
        for row in labels.sort("person", "label").toLocalIterator():
            writer.writerow(map(as_cell, row))
