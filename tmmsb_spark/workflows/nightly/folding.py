"""An ordinary night's model: the last one, with the mail of the days since folded in."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from tmmsb_spark.engine.vocabulary import Batch, NamedBatch, person_ids
from tmmsb_spark.inference.block import NEW, REPLY, Block, PairBatch, with_more
from tmmsb_spark.inference.folding_in import Posterior, folded_in
from tmmsb_spark.inference.replies import LONGEST_GAP, Damping, Threads
from tmmsb_spark.inference.staff import ENOUGH_MAIL, among, messages_among, without
from tmmsb_spark.recipients.tables import read_history, write_history
from tmmsb_spark.recipients.training.digest import Digest, Located
from tmmsb_spark.recipients.training.train import Extent, keep_training
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables
from tmmsb_spark.storage.model_folder import StoredModel, damage_reported, pair_table, write_model
from tmmsb_spark.workflows.model_building import as_table, left_out_of, shares_of, tables_for


class Addition:
    """New mail for an ``earlier`` model. Ids point into ``people``, who are sorted by name.

    ``before`` is the mail of the last days, whose threads the new mail may continue.
    """

    def __init__(
        self, earlier: StoredModel, new: NamedBatch, before: NamedBatch, admits_newcomers: bool
    ) -> None:
        self.earlier, self.people = earlier, earlier.people
        if admits_newcomers:
            self.people = pa.concat_arrays([earlier.people, new.names]).unique().sort()
        self._ids = person_ids(earlier.people, self.people)  # of the earlier model's people
        self.automated = np.zeros(len(self.people), bool)  # only a refit finds more
        self.automated[self._ids] = earlier.automated
        self.mail, earlier_mail = _among(new, self.people), _among(before, self.people)
        self.of_people = _without(self.mail, self.automated)
        self.threads = _threads(self.of_people, _without(earlier_mail, self.automated))
        last_time = datetime.fromisoformat(earlier.info["last_time"]).timestamp()
        self.extent = Extent(  # of the earlier and the new mail together
            len(self.people),
            int(earlier.sent.sum()) + len(self.mail.block),
            int(earlier.received.sum()) + len(self.mail.block.recipients),
            float(self.mail.times.max(initial=last_time)),
        )

    def write(self, folder: Location, internal: np.ndarray, **more_info: Any) -> StoredModel:
        """``internal`` says which of ``people`` are staff."""
        earlier, block, count = self.earlier, self.mail.block, len(self.people)
        got_before, got_after = self._write_pairs(folder)
        marks = self._write_conversations(folder)
        if keep_training(earlier, folder):
            write_history(folder, self._history())

        rows = person_ids(self.people, earlier.people)
        staff_messages = np.append(earlier.staff_messages, 0)[rows] * internal
        staff_messages += messages_among(block, internal & ~self.automated)
        options = earlier.info["options"]
        fitted = earlier.parameters, earlier.sent, earlier.received, earlier.active
        known = Posterior(*fitted, options["alpha"], options["bursts"] == "auto")
        known = known.with_newcomers(rows, staff_messages >= ENOUGH_MAIL)
        as_fitted = self.threads if earlier.info["burstiness"] else self.of_people.block
        parameters = folded_in(known, as_fitted, got_before, got_after)

        stayed = len(earlier.people)
        before = earlier.info.get("folded_in", {})
        added = {"messages": len(block), "deliveries": len(block.recipients)}
        info = earlier.info | more_info
        info |= {
            "people": count,
            "messages": self.extent.messages,
            "marks": marks,
            "retired_tables": [],
            "last_time": datetime.fromtimestamp(self.extent.last_second, UTC).isoformat(),
            "folded_in": {name: before.get(name, 0) + added[name] for name in added},
            "warm_start": {"stayed": stayed, "newcomers": count - stayed, "leavers": 0},
        }
        counts = known.sent + block.sent(count), known.received + block.received(count)
        model = StoredModel(folder, self.people, parameters, *counts, info, internal)
        return write_model(replace(model, staff_messages=staff_messages, automated=self.automated))

    def _write_pairs(self, folder: Location) -> np.ndarray:
        """Returns each person's damped deliveries, without the new mail and with it."""
        count, power = len(self.people), Damping.of(self.earlier.info["burstiness"]).power
        got = np.zeros((2, count))

        def counted(batches: Iterator[PairBatch], total: np.ndarray) -> Iterator[PairBatch]:
            for senders, recipients, messages in batches:
                total += np.bincount(recipients, messages**power, count)
                yield senders, recipients, messages

        pairs = with_more(
            counted(self._earlier("pairs"), got[0]), self.mail.block.pair_counts(count)
        )
        write_tables(folder / "pairs", map(pair_table, counted(pairs, got[1])))
        return got

    def _write_conversations(self, folder: Location) -> dict[str, int]:
        """A pair may have several rows in these tables, so the new ones are only appended."""
        block, before = self.mail.block, self.earlier.info["marks"]
        added = {"new": len(block.marked(NEW)), "replies": len(block.marked(REPLY))}
        marks = {name: before[name] + added[name] for name in added}
        for table in tables_for(self.extent.messages, **marks):
            # Until a log marks a new message, nothing of it counts as marked.
            source = "conversations" if table == "unmarked" and not before["new"] else table
            left_out = self._ids[left_out_of(table, self.earlier)]
            new = shares_of(table, [block], len(self.people), left_out)
            rows = (as_table(table, shares) for shares in chain(self._earlier(source), [new]))
            write_tables(folder / table, rows)
        return marks

    def _earlier(self, table: str) -> Iterator[PairBatch]:
        with damage_reported(self.earlier.folder):
            for senders, recipients, messages in self.earlier.pair_counts(table):
                yield self._ids[senders], self._ids[recipients], messages

    def _history(self) -> Block:
        with damage_reported(self.earlier.folder):
            stored = read_history(self.earlier).renumbered(self._ids)
        block, total = self.mail.block, self.extent.messages
        located = Located.at_the_end(block, self.mail.times, total)
        new = Digest.of(located, now=1, shares=np.ones(len(self.people)))
        return new.after(stored, len(block) / total).oldest_first()


def _among(named: NamedBatch, people: pa.Array) -> Batch:
    """Without anyone else, and without the messages that this leaves with nobody."""
    ids = person_ids(named.names, people)
    block, rows = among(named.batch.block, np.where(ids < len(people), ids, -1))
    return Batch(block, named.batch.times[rows])


def _without(mail: Batch, automated: np.ndarray) -> Batch:
    block, rows = without(mail.block, automated)
    return replace(mail.take(rows), block=block)


def _threads(mail: Batch, before: Batch) -> Block:
    """The openings of the threads that ``mail`` adds to, weighted by what it adds."""
    counted_already = replace(before.block, weights=np.zeros(len(before.block), np.uint8))
    messages, times = Block.join([counted_already, mail.block]), np.r_[before.times, mail.times]
    threads = Threads.of(messages, times, LONGEST_GAP)
    return threads.replies_collapsed(counted_until=before.times.max(initial=-np.inf))
