"""The history that a model stores: distinct messages with faded counts, within a fixed size."""

from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.engine.vocabulary import Batch
from tmmsb_spark.inference.block import Block, as_uniform, differs, scramble
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.arrays import spans
from tmmsb_spark.recipients.history import MOST_RECIPIENTS

# Where each message stands in its log, from 0 (the first) to 1 (the last).
#
# Places count messages, not seconds, so a stray date or a quiet summer distorts nothing.

_STEPS = 1000


@dataclass(frozen=True)
class Located(Batch):
    """Messages with their times, −∞ where unknown, and their places."""

    places: np.ndarray

    @classmethod
    def at_random(cls, block: Block) -> "Located":
        """For distinct, weighted messages without times: each copy gets a place of its own."""
        rows, copies = spans(np.zeros(len(block), int), block.weights.astype(np.int64))
        places = uniform(block.hashes()[rows] + copies.astype(np.uint64), 0)
        each = block.take(rows)
        return cls(Block.from_sizes(each.senders, each.sizes, each.recipients), places, places)

    @classmethod
    def at_the_end(cls, block: Block, times: np.ndarray, total: int) -> "Located":
        """For the latest messages of a log that has ``total`` in all."""
        earlier = total - len(block) + np.searchsorted(np.sort(times), times)
        return cls(block, times, earlier / total)

    def where(self, keep: np.ndarray) -> "Located":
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

    def place(self, block: Block, times: np.ndarray) -> Located:
        """Messages at the same step of the clock are spread over it at random."""
        times = _known(times)
        first = np.searchsorted(self.quantiles, times)
        ends = np.append(np.searchsorted(self.quantiles, self.quantiles, "right") + 1, _STEPS)
        is_tied = np.append(self.quantiles, np.nan)[first] == times
        steps = np.where(is_tied, ends[first] - first, 1)
        within = uniform(message_bits(block, times), 0)
        return Located(block, times, (first + steps * within) / _STEPS)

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


_MOST_ADDRESSES = 6_000_000  # about, in the distinct messages
_HALF_LIFE = 0.12  # of a copy's weight, as a share of the log
_LEAST_WEIGHT = 0.05  # that a copy keeps for ever


def remembered_shares(activity: Activity) -> np.ndarray:
    """By sender: the share of the log, back from its end, in which their messages are kept.

    A log that is too large loses the older mail of its busiest senders first.
    """
    sent, messages = activity.sent, activity.sent.sum()
    mean_addresses = 1 + activity.received.sum() / messages
    budget = _MOST_ADDRESSES / mean_addresses * min(3, messages / activity.distinct)
    caps = range(1, sent.max() + 1)  # on a sender's messages; the highest that fits is taken
    cap = bisect_right(caps, budget, lo=1, key=lambda cap: np.minimum(sent, cap).sum())
    return np.minimum(1, cap / np.maximum(sent, 1))


class Digest(Batch):
    """Distinct messages. A weight is the sum over the copies, and a time that of the last."""

    @classmethod
    def of(cls, messages: Located, now: float, shares: np.ndarray) -> "Digest":
        """Of the messages located before ``now``."""
        block, ages = messages.block, 1 - messages.places / now
        is_kept = (ages > 0) & (ages <= shares[block.senders]) & (block.sizes <= MOST_RECIPIENTS)
        rows = np.flatnonzero(is_kept)
        # Rounded in binary, so that sums are exact in any order.
        weights = np.round((_LEAST_WEIGHT + np.exp2(-ages[rows] / _HALF_LIFE)) * 2**16) / 2**16
        return cls(replace(block.take(rows), weights=weights), messages.times[rows]).collapsed()

    def after(self, stored: Block, share: float) -> "Digest":
        """Joined to the ``stored`` history of earlier mail. These messages are ``share`` of all.

        Copies are not counted there, so the lasting weight of one alone is spared from fading.
        """
        fading = np.maximum(stored.weights.astype(float) - _LEAST_WEIGHT, 0)
        faded = replace(stored, weights=_LEAST_WEIGHT + fading * np.exp2(-share / _HALF_LIFE))
        times = self.times.min(initial=0) - np.arange(len(stored), 0, -1)  # these keep the order
        return Digest.join([Digest(faded, times), self]).collapsed()

    def oldest_first(self) -> Block:
        """In an order that ignores that of the input, with each message's recipients sorted."""
        block = self.block.take(np.lexsort((self.block.hashes(), self.times)))
        return replace(sorted_within(block), weights=block.weights.astype(np.float32))

    def collapsed(self) -> "Digest":
        """Digests that were joined may hold the same message."""
        hashes = self.block.hashes()
        order = np.argsort(hashes)
        firsts = np.flatnonzero(differs(hashes[order]))
        weights = np.add.reduceat(self.block.weights[order], firsts)
        times = np.maximum.reduceat(self.times[order], firsts)
        return Digest(replace(self.block.take(order[firsts]), weights=weights), times)


def sorted_within(block: Block) -> Block:
    """With each message's recipients in ascending order."""
    recipients = np.sort(arrays.pair_keys(block.rows, block.recipients)).astype(np.int32)
    return replace(block, recipients=recipients)
