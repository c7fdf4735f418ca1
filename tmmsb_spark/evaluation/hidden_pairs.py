"""Hide pairs of people from a fit, and score how well it predicts that they write to each other.

Held-out messages mostly repeat pairs that the fit has seen, so on real mail their likelihood rises
with K for ever. A hidden pair can be predicted only through the groups.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block, as_uniform, scramble
from tmmsb_spark.inference.parameters import Parameters, pair_chances

FOLDS = 10
BATCHES = 256  # of senders, whose sums give the standard errors


@dataclass(frozen=True)
class HiddenPairs:
    """One of ``FOLDS`` random parts of all unordered pairs. The ids and the seed decide which."""

    fold: int
    seed: int

    def includes(self, senders: np.ndarray, recipients: np.ndarray) -> np.ndarray:
        lower = np.minimum(senders, recipients).astype(np.uint64)
        upper = np.maximum(senders, recipients).astype(np.uint64)
        salt = scramble(np.array([(self.seed + 2) % 2**63]))
        bits = scramble(((lower << np.uint64(32)) | upper) + salt)
        return (as_uniform(bits) * FOLDS).astype(int) == self.fold

    def removed(self, block: Block) -> Block:
        """The messages without their hidden deliveries. One that has no others goes too."""
        shown = block.with_deliveries(~self.includes(block.senders[block.rows], block.recipients))
        shown = shown.take(np.flatnonzero(shown.sizes))
        return shown.collapsed() if len(shown) else shown

    def sums(self, counts: sparse.csr_array, parameters: Parameters, power: float) -> np.ndarray:
        """Those of a ``Score``. A pair weighs its count to the ``power``, as it would in a fit."""
        pairs = counts.tocoo()
        is_hidden = self.includes(pairs.row, pairs.col)
        senders, recipients = pairs.row[is_hidden], pairs.col[is_hidden]
        receive = parameters.receive_probability()
        receive /= receive.sum(axis=0)  # a role's size says nothing about whom it writes to
        chances = pair_chances(parameters.membership, receive, senders, recipients)
        logs = np.log(chances / pair_chances(parameters.membership, 1 - receive, senders, senders))
        weights, batches = pairs.data[is_hidden].astype(float) ** power, senders % BATCHES
        return np.stack([np.bincount(batches, v, BATCHES) for v in (weights, weights * logs)])


@dataclass(frozen=True)
class Score:
    """log P(this recipient, given the sender) of hidden pairs, summed by batch of senders."""

    weights: np.ndarray
    log_likelihoods: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.log_likelihoods.sum() / max(self.weights.sum(), 1))

    def error_against(self, other: "Score") -> float:
        """Of the difference. Both rest on the same pairs, so it is far below that of either."""
        gaps = self.log_likelihoods - other.log_likelihoods
        residuals = gaps - (self.mean - other.mean) * self.weights
        return float(np.linalg.norm(residuals) / max(self.weights.sum(), 1))

    def is_within(self, errors: float, best: "Score") -> bool:
        return best.mean - self.mean <= errors * self.error_against(best)

    def entry(self, best: "Score") -> dict[str, float]:
        error = self.error_against(Score(self.weights, np.zeros(BATCHES)))
        return {"pairs": self.mean, "pairs_se": error, "pairs_gap_se": self.error_against(best)}
