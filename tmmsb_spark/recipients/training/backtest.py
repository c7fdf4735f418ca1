"""Train and calibrate as the ranker is used: cut the log, and predict what came next.

In each *fold* the mail before the cut plays the stored history, and the mail after it arrives live.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmmsb_spark.inference.continuation import refitted
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.calibration import Calibration
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import MOST_RECIPIENTS, Drafts, History
from tmmsb_spark.recipients.network import Network
from tmmsb_spark.recipients.ranker import Ranker, log_odds_of, rarity_of
from tmmsb_spark.recipients.training.digest import Digest, remembered_shares, sorted_within
from tmmsb_spark.recipients.training.examples import Examples, examples, history_gain
from tmmsb_spark.recipients.training.optimiser import fit_network
from tmmsb_spark.recipients.training.timeline import Placed, uniform
from tmmsb_spark.recipients.votes import LIVE

AHEAD = 0.2  # the share of the log that is predicted from each cut
_SMALL_LOG_CUTS, _LARGE_LOG_CUTS = (0.4, 0.6, 0.8), (0.8,)
_LATER_ADDRESSES = 6_000_000  # about the most that are gathered after the cut
_LEAST_MESSAGES = 50
_LEAST_GAIN = 0.05  # nats a recipient, for history to be worth keeping
_REFIT_PASSES = 8

# The samples, over all folds. Their messages come in runs of one sender, which share windows.
_GAIN_MESSAGES = 1_000
_TRAINING_MESSAGES = 9_000
_CALIBRATION_MESSAGES = 12_000
_SAMPLE_RECIPIENTS = 6  # a sample of larger messages than this has fewer of them
_RUN = 16
_SINGLES = 0.3  # messages to one person for each larger one, at most, in training


@dataclass(frozen=True)
class BacktestPlan:
    """What is gathered from a log for its backtest."""

    cuts: tuple[float, ...]  # places in the log
    shares: np.ndarray  # see ``remembered_shares``
    is_tested: np.ndarray  # by person: whether their later messages are predicted
    is_whole: bool  # whether every message is gathered

    @classmethod
    def of(cls, activity: Activity, is_small: bool) -> "BacktestPlan":
        messages, sent = activity.sent.sum(), activity.sent
        circle = 1 + activity.received.sum() / messages
        later = AHEAD * messages * circle
        # A message is gathered if anyone on it is tested.
        share = 1 if later <= _LATER_ADDRESSES else _LATER_ADDRESSES / (later * circle)
        draws = uniform(np.arange(len(sent)), 2)
        is_tested = draws <= max(share, draws[sent > 0].min())
        cuts = _SMALL_LOG_CUTS if is_small else _LARGE_LOG_CUTS
        return cls(cuts, remembered_shares(activity), is_tested, is_small)


@dataclass(frozen=True)
class Gathered:
    """Of a log or a part of it: the history at each cut, and the mail to predict."""

    digests: list[Digest]
    later: Placed  # the whole log, if it is small

    @classmethod
    def of(cls, messages: Placed, plan: BacktestPlan) -> "Gathered":
        digests = [Digest.of(messages, cut, plan.shares) for cut in plan.cuts]
        if plan.is_whole:
            return cls(digests, messages)
        later = messages.where(messages.places >= plan.cuts[0])
        block = later.block
        is_needed = plan.is_tested[block.senders]
        is_needed[block.rows[plan.is_tested[block.recipients]]] = True
        return cls(digests, later.where(is_needed))

    @classmethod
    def join(cls, parts: list["Gathered"]) -> "Gathered":
        by_cut = zip(*(part.digests for part in parts), strict=True)
        later = Placed.join([part.later for part in parts])
        return cls([Digest.join(list(digests)) for digests in by_cut], later)


@dataclass(frozen=True)
class Fold:
    ranker: Ranker  # untrained, with the history before the cut
    later: Drafts  # in the order of ``Drafts.by_sender``


@dataclass(frozen=True)
class OrdinaryMail:
    """Messages as the ranker sees them, ready for a network that is still being trained."""

    features: np.ndarray  # by recipient
    is_stranger: np.ndarray
    sizes: np.ndarray  # by message
    traits: np.ndarray

    def calibration(self, network: Network | None) -> Calibration:
        starts = ragged.starts_of(self.sizes)
        rarity = rarity_of(log_odds_of(network, self.features), self.is_stranger, starts)
        has_stranger = np.logical_or.reduceat(self.is_stranger, starts[:-1])
        return Calibration.of(self.traits, rarity, self.sizes, has_stranger)


class Backtest:
    """``gain`` is None if the messages are too few to learn from."""

    def __init__(
        self, gathered: Gathered, plan: BacktestPlan, parameters: Parameters, options: FitOptions
    ) -> None:
        self._gathered, self._plan = gathered, plan
        self._parameters, self._options = parameters, options
        self._later = {cut: _later_drafts(gathered.later, cut, plan) for cut in plan.cuts}
        self._stored = {
            cut: History(digest.oldest_first())
            for cut, digest in zip(plan.cuts, gathered.digests, strict=True)
        }
        last = plan.cuts[-1]
        self.gain = 0.0 if len(self._later[last]) >= _LEAST_MESSAGES else None
        if self.gain is not None and len(self._stored[last].messages):
            rng = np.random.default_rng(0)
            ranker = Ranker(self._earlier_groups, self._stored[last])
            self.gain = history_gain(ranker, _sample(self._later[last], _GAIN_MESSAGES, rng), rng)

    @property
    def uses_history(self) -> bool:
        return self.gain is not None and self.gain >= _LEAST_GAIN

    def network(self) -> Network | None:
        if not self.uses_history:
            return None
        found = self.examples()
        if not len(found.weights):
            return None
        return fit_network(found.features, found.is_missing, found.weights)

    def examples(self) -> Examples:
        folds, rng, parts = self._folds(), np.random.default_rng(1), []
        for fold in folds:
            # Messages to several people teach the most, and some logs have few.
            is_single = fold.later.block.sizes == 1
            wanted = max(_SINGLES * np.count_nonzero(~is_single), _TRAINING_MESSAGES / 10)
            is_kept = ~is_single | (rng.random(len(is_single)) * is_single.sum() < wanted)
            later = fold.later.take(np.flatnonzero(is_kept))
            messages = _sample(later, _TRAINING_MESSAGES / len(folds), rng)
            parts.append(examples(fold.ranker, messages, rng))
        return Examples.join(parts)

    def ordinary_mail(self) -> OrdinaryMail | None:
        """Each message twice: with live history, and with frozen history."""
        if self.gain is None:
            return None
        folds, rng, parts = self._folds(), np.random.default_rng(2), []
        for fold in folds:
            messages = _sample(fold.later, _CALIBRATION_MESSAGES / len(folds), rng)
            live = fold.ranker.recipient_votes(messages)
            frozen = live.copy()
            frozen[:, LIVE] = 0
            for votes in live, frozen:
                features, traits = fold.ranker.describe(messages.block, votes)
                is_stranger = fold.ranker.is_stranger(votes, messages.block.recipients)
                parts.append((features, is_stranger, messages.block.sizes, traits))
        return OrdinaryMail(*map(np.concatenate, zip(*parts, strict=True)))

    def _folds(self) -> list[Fold]:
        """With the ranker that a model fitted at each cut would have had."""
        if not self.uses_history:
            last = self._plan.cuts[-1]
            return [Fold(Ranker(self._earlier_groups, History.empty()), self._later[last])]
        groups = GroupChances.of(self._parameters)
        return [
            Fold(Ranker(groups.recounted(stored.messages), stored), self._later[cut])
            for cut, stored in self._stored.items()
            if len(self._later[cut]) and len(stored.messages)
        ]

    @cached_property
    def _earlier_groups(self) -> GroupChances:
        """Refitted to the mail before the last cut, if it is at hand: the fit has seen the rest."""
        messages = self._gathered.later
        earlier = messages.where(messages.places < self._plan.cuts[-1])
        if not self._plan.is_whole or len(earlier.block) < _LEAST_MESSAGES:
            return GroupChances.of(self._parameters)
        mail = earlier.block, np.nan_to_num(earlier.times, neginf=np.nan)
        return GroupChances.of(refitted(self._parameters, *mail, self._options, _REFIT_PASSES))


def _later_drafts(messages: Placed, cut: float, plan: BacktestPlan) -> Drafts:
    """The tested senders' messages after the cut, each knowing those between the cut and itself."""
    later = messages.where((messages.places >= cut) & (messages.places < cut + AHEAD))
    hashes = later.block.hashes()
    order = np.lexsort((hashes, later.times))
    block, times = sorted_within(later.block.take(order)), later.times[order]
    is_repeat = ~ragged.is_first(times) & ~ragged.is_first(hashes[order])
    live = np.flatnonzero(~is_repeat & (block.sizes <= MOST_RECIPIENTS))
    drafts = Drafts(block, History(block.take(live)), np.searchsorted(times[live], times))
    order = drafts.by_sender()
    return drafts.take(order[plan.is_tested[block.senders[order]]])


def _sample(messages: Drafts, count: float, rng: np.random.Generator) -> Drafts:
    """About ``count`` messages, each as likely as any other, in whole runs."""
    count *= min(1, _SAMPLE_RECIPIENTS / messages.block.sizes.mean())
    runs = -(-len(messages) // _RUN)
    is_chosen = rng.permutation(runs) < max(count / _RUN, 4)
    return messages.take(np.flatnonzero(is_chosen.repeat(_RUN)[: len(messages)]))
