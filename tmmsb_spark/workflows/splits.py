"""Split a packed log into training and test messages, or into windows of time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import HeldParts, Parts
from tmmsb_spark.engine.vocabulary import Batch, NamedBatch, Vocabulary
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.splits import lots_of
from tmmsb_spark.inference.block import rows_by_value, scramble
from tmmsb_spark.inference.state import fits_one_task

_TIME_BINS = 1 << 16

Halves = tuple[Parts[Batch], Parts[Batch]]  # the training messages, and the test messages
Keyed = Parts[tuple[Batch, np.ndarray]]  # with a number for each message


def as_own_log(log: PackedLog, part: Parts[Batch]) -> tuple[np.ndarray, PackedLog]:
    """The ids of the people on this part of ``log``, and the part as if it were read alone."""
    vocabulary = part.reduce(
        lambda batches: Vocabulary.merge(map(_vocabulary, batches)), Vocabulary.merge
    )
    ids = np.sort(vocabulary.people.cast(pa.int32()))
    vocabulary = replace(vocabulary, people=log.vocabulary.people)
    return ids, replace(log, stored=part, to_batches=iter, vocabulary=vocabulary).among(ids)


def split_by_time(log: PackedLog, test_share: float) -> Halves:
    """The messages of one instant stay together, in the later part."""
    first, last = log.vocabulary.first_time, log.vocabulary.last_time
    boundary = _time_quantile(log, 1 - test_share) if first < last else first
    if not boundary > first:
        raise InputError(
            "the messages have no times, or too few different ones, to be split by time. "
            "Name the time's column with --timestamp-col, or use --split random."
        )
    to_batches = log.to_batches
    timed = log.stored.map(lambda own: ((batch, batch.times) for batch in to_batches(own)))
    return _either_side(timed, boundary)


def split_at_random(log: PackedLog, test_share: float, seed: int) -> Halves:
    test, training = _either_side(_with_lots(log, seed), test_share)
    return training, test


def split_active_senders(log: PackedLog, count: int, senders: int, seed: int) -> Halves:
    """The paper's split: the test set is ``count`` messages of the most active ``senders``."""
    sent = log.activity.sent
    most_active = np.argsort(-sent, kind="stable")[:senders]
    if sent[most_active].sum() <= count:
        raise InputError(
            f"the {senders:,} most active senders wrote only {sent[most_active].sum():,} messages, "
            f"too few to hold out {count:,}. Lower --test-messages, or raise --test-senders."
        )

    def of_active(own: Iterator[tuple[Batch, np.ndarray]]) -> Iterator[tuple[Batch, np.ndarray]]:
        for batch, lots in own:
            yield batch, np.where(np.isin(batch.block.senders, most_active), lots, np.inf)

    drawn = _with_lots(log, seed).map(of_active)
    lowest = drawn.map(lambda own: (np.sort(lots)[: count + 1] for _, lots in own)).collect()
    test, training = _either_side(drawn, np.sort(np.concatenate(lowest))[count])
    return training, test


def _either_side(keyed: Keyed, boundary: float) -> Halves:
    """The messages whose number is below the boundary, and the others. NaN is in neither."""
    below = keyed.map(lambda own: (b.take(np.flatnonzero(keys < boundary)) for b, keys in own))
    above = keyed.map(lambda own: (b.take(np.flatnonzero(keys >= boundary)) for b, keys in own))
    return below, above


def _with_lots(log: PackedLog, seed: int) -> Keyed:
    """Equal messages meet in one task, where each gets a lot of its own in any order of the log."""
    partitions, to_batches = log.partitions, log.to_batches

    def by_content(values: Iterator) -> Iterator[tuple[int, Batch]]:
        for batch in to_batches(values):
            for number, rows in rows_by_value(batch.block.hashes() % np.uint64(partitions)):
                yield number, batch.take(rows)

    def draw(pieces: Iterator[Batch]) -> Iterator[tuple[Batch, np.ndarray]]:
        if held := list(pieces):
            batch = Batch.join(held)
            hashes = batch.block.hashes()
            order = np.lexsort((batch.times, hashes))
            hashes = hashes[order]
            copies = np.arange(len(hashes)) - hashes.searchsorted(hashes)
            yield batch.take(order), lots_of(hashes, copies, seed)

    return log.persisted(log.stored.shuffle(by_content, partitions).map(draw))


def _time_quantile(log: PackedLog, share: float) -> float:
    """Exactly, in two jobs: count the times in bins, then look inside the one bin that matters."""
    first, last, to_batches = log.vocabulary.first_time, log.vocabulary.last_time, log.to_batches

    def binned(values: Iterator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in to_batches(values):
            times = batch.times[~np.isnan(batch.times)]
            yield times, ((times - first) / (last - first) * (_TIME_BINS - 1)).astype(np.int64)

    def count(values: Iterator) -> np.ndarray:
        counts = (np.bincount(bins, minlength=_TIME_BINS) for _, bins in binned(values))
        return sum(counts, np.zeros(_TIME_BINS, np.int64))

    ends = np.cumsum(log.stored.reduce(count, lambda counts: np.sum(list(counts), axis=0)))
    position = min(int(share * ends[-1] + 1e-6), ends[-1] - 1)
    wanted = np.searchsorted(ends, position, side="right")
    inside = log.stored.map(
        lambda values: (np.unique(t[b == wanted], return_counts=True) for t, b in binned(values))
    )
    times, counts = map(np.concatenate, zip(*inside.collect(), strict=True))
    order = np.argsort(times)
    reached = ends[wanted] - counts.sum() + np.cumsum(counts[order])
    return float(times[order][np.searchsorted(reached, position, side="right")])


class WindowTotals:
    """Totals for each window, and the first window of each person (one past the last: none).

    The checksums are of addresses and times, so neither ids nor order affect them.
    """

    def __init__(self, log: PackedLog, edges: np.ndarray) -> None:
        windows, people, to_batches = len(edges) - 1, log.people, log.to_batches

        def count(values: Iterator) -> tuple[np.ndarray, np.ndarray]:
            totals, first = np.zeros((3, windows), np.int64), np.full(people, windows, np.int32)
            for batch, window in timed(to_batches(values), edges):
                block = batch.block
                moments = scramble(batch.times.view(np.uint64)) + scramble(block.all_marks)
                checksums = scramble(block.hashes_by(hashes.value) + moments)
                for total, amounts in zip(totals, (1, 1 + block.sizes, checksums), strict=True):
                    np.add.at(total, window, np.asarray(amounts).astype(np.int64))
                np.minimum.at(first, block.senders, window)
                np.minimum.at(first, block.recipients, window[block.rows])
            return totals, first

        def merge(parts: Iterator[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            totals, first = count(iter([]))
            for more, other in parts:
                totals, first = totals + more, np.minimum(first, other)
            return totals, first

        names = log.vocabulary.people.to_numpy(zero_copy_only=False)
        with broadcast(log.spark, pd.util.hash_array(names).view(np.int64)) as hashes:
            totals, self.first_window = log.stored.reduce(count, merge)
        self.messages, self.addresses, self.checksums = totals


class WindowedLog:
    """The messages from the window ``first`` on, stored so that one window is cheap to read.

    The driver works on any span that would fit in one task, and fetches several in one job.
    """

    def __init__(self, log: PackedLog, edges: np.ndarray, totals: WindowTotals, first: int) -> None:
        self.log, self.totals, to_batches = log, totals, log.to_batches

        def split(values: Iterator) -> Iterator[tuple[int, tuple[int, Batch]]]:
            for batch, window in timed(to_batches(values), edges):
                for number, rows in rows_by_value(window):
                    if number >= first:
                        yield number, (number, batch.take(rows))

        self.pieces = log.resources.enter_context(log.stored.numbered(split).persisted())
        self._held: list[tuple[int, Batch]] = []
        self._held_windows = range(0)

    @contextmanager
    def open(self, windows: range) -> Iterator[tuple[np.ndarray, PackedLog]]:
        """The ids, in the whole log, of the people in these windows, and their pooled mail."""
        stored: Parts[Batch]
        if fits_one_task(self.totals.addresses[windows].sum()) and not self.log.fixed_partitions:
            stored = HeldParts.holding(self.log.spark, [self._fetched(windows)])
        else:
            numbered = self.pieces.only(windows[0], windows[-1])
            stored = numbered.map(lambda own: (batch for _, batch in own))
        with ExitStack() as resources:
            yield as_own_log(replace(self.log, resources=resources), stored)

    def _fetched(self, windows: range) -> Batch:
        if windows[0] not in self._held_windows or windows[-1] not in self._held_windows:
            sizes = self.totals.addresses[windows[0] :].cumsum()
            self._held_windows = range(windows[0], windows[0] + sum(map(fits_one_task, sizes)))
            self._held = self.pieces.only(windows[0], self._held_windows[-1]).collect()
        return Batch.join([batch for window, batch in self._held if window in windows])


def timed(batches: Iterator[Batch], edges: np.ndarray) -> Iterator[tuple[Batch, np.ndarray]]:
    """The messages that have a time, and the window of each."""
    for whole in batches:
        batch = whole.take(np.flatnonzero(~np.isnan(whole.times)))
        yield batch, (edges.searchsorted(batch.times, side="right") - 1).astype(np.int32)


def _vocabulary(batch: Batch) -> Vocabulary:
    """Its people go by their ids, as text."""
    ids = np.union1d(batch.block.senders, batch.block.recipients)
    return Vocabulary.of(NamedBatch(batch, pa.array(ids).cast(pa.string())))
