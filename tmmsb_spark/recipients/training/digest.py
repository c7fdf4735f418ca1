"""The history that a model stores: distinct messages with faded counts, within a fixed size."""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from tmmsb_spark.engine.encoding import Batch
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.history import MOST_RECIPIENTS
from tmmsb_spark.recipients.training.timeline import Placed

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
    def of(cls, messages: Placed, now: float, shares: np.ndarray) -> "Digest":
        """Of the messages placed before ``now``."""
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
        firsts = np.flatnonzero(ragged.is_first(hashes[order]))
        weights = np.add.reduceat(self.block.weights[order], firsts)
        times = np.maximum.reduceat(self.times[order], firsts)
        return Digest(replace(self.block.take(order[firsts]), weights=weights), times)


def sorted_within(block: Block) -> Block:
    """With each message's recipients in ascending order."""
    recipients = np.sort(ragged.pair_keys(block.rows, block.recipients)).astype(np.int32)
    return replace(block, recipients=recipients)
