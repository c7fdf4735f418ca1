"""Split a log into its earlier messages and its later."""

from collections.abc import Iterator

import numpy as np

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.errors import InputError

_TIME_BINS = 1 << 16


def split_by_time(log: PackedLog, test_share: float) -> tuple[PackedLog, PackedLog]:
    """The messages of one instant stay together, in the later part."""
    first, last = log.census.first_time, log.census.last_time
    cut = _time_quantile(log, 1 - test_share) if first < last else first
    if not cut > first:
        raise InputError(
            "the messages have no times, or too few different ones, to be split by time. "
            "Name the time's column with --timestamp-col, or use --split random."
        )
    earlier = log.mapped(lambda b: b.take(np.flatnonzero(b.times < cut)), log.census.people)
    later = log.mapped(lambda b: b.take(np.flatnonzero(b.times >= cut)), log.census.people)
    return earlier, later


def _time_quantile(log: PackedLog, share: float) -> float:
    """Exactly, in two jobs: count the times in bins, then look inside the one bin that matters."""
    first, last, to_batches = log.census.first_time, log.census.last_time, log.to_batches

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
