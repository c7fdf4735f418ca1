"""Where each message stands in its log, from 0 (the first) to 1 (the last).

Places count messages, not seconds, so a stray date or a quiet summer distorts nothing.
"""

from dataclasses import dataclass

import numpy as np

from tmmsb_spark.engine.encoding import Batch
from tmmsb_spark.inference.block import Block, as_uniform, scramble
from tmmsb_spark.recipients.ragged import spans

_STEPS = 1000


@dataclass(frozen=True)
class Placed(Batch):
    """Messages with their times, −∞ where unknown, and their places."""

    places: np.ndarray

    @classmethod
    def at_random(cls, block: Block) -> "Placed":
        """For distinct, weighted messages without times: each copy gets a place of its own."""
        rows, copies = spans(np.zeros(len(block), int), block.weights.astype(np.int64))
        places = uniform(block.hashes()[rows] + copies.astype(np.uint64), 0)
        each = block.take(rows)
        return cls(Block.from_sizes(each.senders, each.sizes, each.recipients), places, places)

    @classmethod
    def at_the_end(cls, block: Block, times: np.ndarray, total: int) -> "Placed":
        """For the latest messages of a log that has ``total`` in all."""
        earlier = total - len(block) + np.searchsorted(np.sort(times), times)
        return cls(block, times, earlier / total)

    def where(self, keep: np.ndarray) -> "Placed":
        return self.take(np.flatnonzero(keep))


@dataclass(frozen=True)
class Clock:
    """The times at evenly spaced places. Messages without a time come first."""

    quantiles: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> "Clock | None":
        """None if most of these times are missing, or all are the same."""
        times = np.sort(_known(times))
        if not len(times) or times[len(times) // 2] == -np.inf or times[0] == times[-1]:
            return None
        return cls(times[(np.arange(1, _STEPS) * len(times)) // _STEPS])

    def place(self, block: Block, times: np.ndarray) -> Placed:
        """Messages at the same step of the clock are spread over it at random."""
        times = _known(times)
        first = np.searchsorted(self.quantiles, times)
        ends = np.append(np.searchsorted(self.quantiles, self.quantiles, "right") + 1, _STEPS)
        is_tied = np.append(self.quantiles, np.nan)[first] == times
        steps = np.where(is_tied, ends[first] - first, 1)
        within = uniform(message_bits(block, times), 0)
        return Placed(block, times, (first + steps * within) / _STEPS)

    def seconds_after(self, place: float) -> float:
        return float(self.quantiles[-1] - self.quantiles[int(place * _STEPS)])


def message_bits(block: Block, times: np.ndarray) -> np.ndarray:
    """64 bits a message, from what is quick to read and ignores the order of the rows."""
    id_sums = np.add.reduceat(block.recipients, block.starts[:-1], dtype=np.int64)
    return scramble((id_sums << 28) + block.senders) + _known(times).view(np.uint64)


def uniform(bits: np.ndarray, draw: int) -> np.ndarray:
    """A number in [0, 1) for each integer; different draws are independent."""
    salt = scramble(np.array([draw + 1]))
    return as_uniform(scramble(bits.astype(np.uint64) ^ salt))


def _known(times: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(times), -np.inf, times)
