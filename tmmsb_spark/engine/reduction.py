"""Add up sums by person on the executors, one range of people to a task.

A partition sends only the rows of the people whom it touches.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import ceil
from typing import TypeVar

import numpy as np

from tmmsb_spark.engine.parts import PARTITION_BYTES, Parts
from tmmsb_spark.inference.state import Sums

T = TypeVar("T")
U = TypeVar("U")

_LEAST_RANGE = 10_000  # people; below this a task costs more than its work


def people_ranges(people: int, partitions: int, bytes_per_person: int) -> list[slice]:
    """Enough ranges to use the cores, and to keep what each one receives within bounds."""
    useful = min(partitions, ceil(people / _LEAST_RANGE))
    # A range's result is about one partition's share, and must fit in a Spark Connect message.
    needed = ceil(max(partitions, 4) * people * bytes_per_person / PARTITION_BYTES)
    count = min(people, max(useful, needed))
    return [slice(*ends) for ends in pairwise(people * i // count for i in range(count + 1))]


def ranges_by_load(load: np.ndarray, count: int) -> list[slice]:
    """Ranges of people that carry about the same load. Some may be empty."""
    running = np.cumsum(load)
    starts = np.searchsorted(running, np.arange(count) * running[-1] / count).tolist()
    return [slice(*ends) for ends in pairwise([*starts, len(load)])]


def reduce_by_range(
    parts: Parts[T],
    ranges: list[slice],
    compute: Callable[[Iterator[T]], Iterable[tuple[int, Sums]]],
    finish: Callable[[int, slice, Sums], U],
) -> list[list[U]]:
    """``compute`` yields numbered Sums for a partition; ``finish`` gets a range's total of each.

    The result is indexed by that number, then by range. It alone reaches the driver, so what
    arrives there depends on neither the partitions nor the messages.
    """

    def split(values: Iterator[T]) -> Iterator[tuple[int, tuple[int, int, Sums]]]:
        for i, sums in compute(values):
            for r, people in enumerate(ranges):
                yield r, (i, r, sums.within(people))

    def add_up(pieces: Iterator[tuple[int, int, Sums]]) -> Iterator[tuple[int, int, U]]:
        totals: dict[tuple[int, int], Sums] = {}
        for i, r, sums in pieces:
            if (i, r) in totals:
                totals[i, r].add(sums)
            else:
                totals[i, r] = sums.dense(ranges[r])
        for (i, r), total in totals.items():
            yield i, r, finish(i, ranges[r], total)

    found = {(i, r): u for i, r, u in parts.shuffle(split, len(ranges)).map(add_up).collect()}
    return [[found[i, r] for r in range(len(ranges))] for i in range(len(found) // len(ranges))]


def sum_by_person(
    parts: Parts[T], ranges: list[slice], compute: Callable[[T], Sums], dtype: type
) -> Sums:
    """``compute`` added up over all values, with a row for everyone."""

    def narrow(_: int, people: slice, sums: Sums) -> Sums:
        return replace(sums, tables=[table.astype(dtype) for table in sums.tables])

    (found,) = reduce_by_range(parts, ranges, lambda own: ((0, compute(v)) for v in own), narrow)
    by_table = zip(*(sums.tables for sums in found), strict=True)
    tables = [np.concatenate(pieces) for pieces in by_table]
    return Sums([np.arange(len(table)) for table in tables], tables, found[0].totals)
