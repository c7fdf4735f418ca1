"""Train and calibrate as the ranker is used: cut the log, and predict what came next."""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.inference.warm_start import refitted
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts, History
from tmmsb_spark.recipients.network import Calibration, Network, fit_network
from tmmsb_spark.recipients.ranker import Judged, Ranker
from tmmsb_spark.recipients.training.digest import (
    Digest,
    Located,
    remembered_shares,
    sorted_within,
    uniform,
)
from tmmsb_spark.recipients.training.examples import Examples, examples, history_gain

# In each *fold* the mail before the cut plays the stored history, and the mail after it arrives
# live.

AHEAD = 0.2  # the share of the log that is predicted from each cut
_SMALL_LOG_CUTS, _LARGE_LOG_CUTS = (0.4, 0.6, 0.8), (0.8,)
_LATER_ADDRESSES = 6_000_000  # about the most that are gathered after the cut
_LEAST_MESSAGES = 50
_LEAST_GAIN = 0.05  # nats a recipient, for history to be worth keeping
_REFIT_ITERATIONS = 8

# The samples, over all folds. Their messages come in runs of one sender, which share windows.
_GAIN_MESSAGES = 1_000
_TRAINING_MESSAGES = 9_000
_CALIBRATION_MESSAGES = 12_000
_SAMPLE_RECIPIENTS = 6  # a sample of larger messages than this has fewer of them
_RUN = 16
_SINGLES = 0.3  # messages to one person for each larger one, at most, in training

# The untrained ranker of a model fitted at a cut, and the messages to predict, sorted by sender.
Fold = tuple[Ranker, Drafts]


class BacktestPlan:
    """What is gathered from a log for its backtest."""

    def __init__(self, activity: Activity, is_small: bool) -> None:
        self.is_whole = is_small  # whether every message is gathered
        self.cuts = _SMALL_LOG_CUTS if is_small else _LARGE_LOG_CUTS  # places in the log
        self.shares = remembered_shares(activity)
        messages, sent = activity.sent.sum(), activity.sent
        size = 1 + activity.received.sum() / messages
        later = AHEAD * messages * size
        # A message is gathered if anyone on it is tested.
        share = 1 if later <= _LATER_ADDRESSES else _LATER_ADDRESSES / (later * size)
        draws = uniform(np.arange(len(sent)), 2)
        # By person: whether their later messages are predicted.
        self.is_tested = draws <= max(share, draws[sent > 0].min())


@dataclass(frozen=True)
class Gathered:
    """Of a log or a part of it: the history at each cut, and the mail to predict."""

    digests: list[Digest]
    later: Located  # the whole log, if it is small

    @classmethod
    def of(cls, messages: Located, plan: BacktestPlan) -> "Gathered":
        digests = [Digest.of(messages, cut, plan.shares) for cut in plan.cuts]
        if plan.is_whole:
            return cls(digests, messages)
        later = messages.where(messages.places >= plan.cuts[0])
        return cls(digests, later.where(later.block.touches(plan.is_tested)))

    @classmethod
    def join(cls, parts: list["Gathered"]) -> "Gathered":
        by_cut = zip(*(part.digests for part in parts), strict=True)
        later = Located.join([part.later for part in parts])
        return cls([Digest.join(digests).collapsed() for digests in by_cut], later)


@dataclass(frozen=True)
class Learnt:
    """What a backtest teaches. Each part is None where the log is too short for it."""

    network: Network | None = None  # also None where history adds too little to the groups
    calibration: Calibration | None = None
    gain: float | None = None  # see ``history_gain``
    calibration_messages: int = 0


def learn(
    gathered: Gathered, plan: BacktestPlan, parameters: Parameters, options: FitOptions
) -> Learnt:
    """Decide at the last cut whether history is worth keeping, then train and calibrate."""
    cuts = cut_log(gathered, plan)
    stored, later = cuts[-1]
    if len(later) < _LEAST_MESSAGES:
        return Learnt()
    groups, gain = _earlier_groups(gathered.later, plan, parameters, options), 0.0
    if len(stored.messages):
        rng = np.random.default_rng(0)
        gain = history_gain(Ranker(groups, stored), _sample(later, _GAIN_MESSAGES, rng), rng)
    folds, network = [(Ranker(groups, History.empty()), later)], None
    if gain >= _LEAST_GAIN:
        folds = folds_of(cuts, parameters)
        found = training_examples(folds)
        if len(found.weights):
            network = fit_network(found.features, found.is_missing, found.weights)
    ordinary = _ordinary_mail(folds, network)
    return Learnt(network, ordinary.calibration(), gain, len(ordinary.sizes) // 2)


def cut_log(gathered: Gathered, plan: BacktestPlan) -> list[tuple[History, Drafts]]:
    """For each cut: the history before it, and the messages to predict."""
    stored = (History(digest.oldest_first()) for digest in gathered.digests)
    later = (_later_drafts(gathered.later, cut, plan) for cut in plan.cuts)
    return list(zip(stored, later, strict=True))


def folds_of(cuts: list[tuple[History, Drafts]], parameters: Parameters) -> list[Fold]:
    groups = GroupChances.of(parameters)
    return [
        (Ranker(groups.recounted(stored.messages), stored), later)
        for stored, later in cuts
        if len(later) and len(stored.messages)
    ]


def training_examples(folds: list[Fold]) -> Examples:
    rng, parts = np.random.default_rng(1), []
    for ranker, later in folds:
        # Messages to several people teach the most, and some logs have few.
        is_single = later.block.sizes == 1
        wanted = max(_SINGLES * np.count_nonzero(~is_single), _TRAINING_MESSAGES / 10)
        is_kept = ~is_single | (rng.random(len(is_single)) * is_single.sum() < wanted)
        kept = later.take(np.flatnonzero(is_kept))
        parts.append(examples(ranker, _sample(kept, _TRAINING_MESSAGES / len(folds), rng), rng))
    return Examples.join(parts)


def _ordinary_mail(folds: list[Fold], network: Network | None) -> Judged:
    """Each message twice: with live history, and with frozen history."""
    rng, parts = np.random.default_rng(2), []
    for ranker, later in folds:
        messages = _sample(later, _CALIBRATION_MESSAGES / len(folds), rng)
        for drafts in messages, Drafts.frozen(messages.block):
            parts.append(replace(ranker, network=network).judge(drafts))
    return Judged.join(parts)


def _earlier_groups(
    messages: Located, plan: BacktestPlan, parameters: Parameters, options: FitOptions
) -> GroupChances:
    """Refitted to the mail before the last cut, if it is at hand: the fit has seen the rest."""
    earlier = messages.where(messages.places < plan.cuts[-1])
    if plan.is_whole and len(earlier.block) >= _LEAST_MESSAGES:
        times = np.nan_to_num(earlier.times, neginf=np.nan)
        parameters = refitted(parameters, earlier.block, times, options, _REFIT_ITERATIONS)
    return GroupChances.of(parameters)


def _later_drafts(messages: Located, cut: float, plan: BacktestPlan) -> Drafts:
    """The tested senders' messages after the cut, each knowing those between the cut and itself."""
    later = messages.where((messages.places >= cut) & (messages.places < cut + AHEAD))
    block, times, hashes = sorted_within(later.block), later.times, later.block.hashes()
    drafts = Drafts.of(block, times, hashes, np.ones(len(block), bool))
    order = np.lexsort((hashes, times, block.senders))
    return drafts.take(order[plan.is_tested[block.senders[order]]])


def _sample(messages: Drafts, count: float, rng: np.random.Generator) -> Drafts:
    """About ``count`` messages, each as likely as any other, in whole runs."""
    count *= min(1, _SAMPLE_RECIPIENTS / messages.block.sizes.mean())
    runs = -(-len(messages) // _RUN)
    is_chosen = rng.permutation(runs) < max(count / _RUN, 4)
    return messages.take(np.flatnonzero(is_chosen.repeat(_RUN)[: len(messages)]))
