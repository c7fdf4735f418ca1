"""Runs of messages with the same sender and size. What depends on those alone is done once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block


@dataclass(frozen=True)
class Streaks:
    """Streak i is the rows ``starts[i]:starts[i + 1]`` of a block. Collapsing makes them long."""

    senders: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, block: Block) -> "Streaks":
        senders, sizes = block.senders, block.sizes
        is_edge = np.ones(len(block) + 1, bool)
        is_edge[1:-1] = (senders[1:] != senders[:-1]) | (sizes[1:] != sizes[:-1])
        starts = np.flatnonzero(is_edge).astype(np.int32)
        return cls(senders[starts[:-1]], sizes[starts[:-1]], starts)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Each row's entry of ``values``, which has one a streak."""
        return values.repeat(np.diff(self.starts), axis=0)

    def sums(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By streak: the weighted sum of its rows of ``table``."""
        arrays = weights, np.arange(len(table), dtype=np.int32), self.starts
        return sparse.csr_array(arrays, shape=(len(self.senders), len(table))) @ table

    def by_sender(self, table: np.ndarray, people: int) -> np.ndarray:
        """People × 2K: their streaks' rows of ``table`` added up, plainly and times the size."""
        count = len(self.senders)
        values = np.column_stack([np.ones(count), self.sizes]).astype(table.dtype)
        rows = 2 * self.senders[:, None] + np.arange(2, dtype=np.int32)
        starts = np.arange(0, 2 * count + 1, 2, dtype=np.int32)
        adding = sparse.csc_array((values.ravel(), rows.ravel(), starts), shape=(2 * people, count))
        return (adding @ table).reshape(people, -1)
