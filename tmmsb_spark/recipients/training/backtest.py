"""Train and calibrate as the ranker is used: cut the log, and predict what came next."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.block import Block, Columns, positions
from tmmsb_spark.inference.folding_in import refitted
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts, History, Windows
from tmmsb_spark.recipients.network import Calibration, Network, fit_network
from tmmsb_spark.recipients.ranker import CANDIDATE_FLOOR, Judged, Ranker, not_on
from tmmsb_spark.recipients.training.digest import (
    Digest,
    Located,
    remembered_shares,
    sorted_within,
    uniform,
)
from tmmsb_spark.recipients.votes import LIVE, STORED, Vote, rule_votes

_SLIPS = 0.3  # the share of drafts that gain someone who does not belong
_NEW_SENDERS = 0.5  # the share of drafts that are also shown as a new sender's
_WINDOW_DRAWS = 8  # people for each draft, from each of its windows
_OUTSIDE_DRAWS = 3
_RULE_WEIGHT = 0.3
_NOBODY = -1


@dataclass(frozen=True)
class Examples(Columns):
    """Pairs of a draft and a person."""

    features: np.ndarray
    is_missing: np.ndarray
    weights: np.ndarray  # how many people each stands for


def examples(ranker: Ranker, messages: Drafts, rng: np.random.Generator) -> Examples:
    """The missing person counts once, and a stratified sample stands for everyone else.

    Each draft is an example twice: with its live window, and as if history were frozen. Some are
    a third time, as if their sender were new: a settled organisation shows too few who are.
    """
    drafts, targets = _cut_drafts(messages, rng)
    groups, block = ranker.groups, drafts.block
    stored, live = (_drawn_from_windows(windows, rng) for windows in ranker.windows(drafts))
    outside = _drawn_from_everyone(groups, block, rng)
    lacking = np.flatnonzero(targets != _NOBODY)
    missing = arrays.pair_keys(lacking, targets[lacking])
    keys = arrays.distinct(np.concatenate([stored[0], live[0], outside[0], missing]))
    rows, people = arrays.split_keys(keys)
    votes = ranker.votes(drafts, rows, people)
    is_missing = people == targets[rows]

    def weights_in(drawn: np.ndarray, stands_for: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(keys), np.float32)
        weights[np.searchsorted(keys, drawn)] = stands_for
        return weights

    def shown_as(block: Block, weights: np.ndarray) -> Examples:
        # The only strangers at hand are those who got mail later, so they would look likely.
        kept = np.flatnonzero(weights * ~ranker.is_stranger(votes, people))
        features = ranker.features(block, rows[kept], people[kept], votes[kept])
        return Examples(features, is_missing[kept], weights[kept])

    # A person's stratum is the newest window that holds them.
    is_in = votes[:, :, Vote.ANY_SLOW] > 0
    frozen_weights = np.where(is_in[:, STORED], weights_in(*stored), weights_in(*outside))
    live_weights = np.where(is_in[:, LIVE], weights_in(*live), frozen_weights)
    frozen_weights[is_missing] = live_weights[is_missing] = 1

    with_live = shown_as(block, live_weights)
    votes[:, LIVE] = 0
    frozen = shown_as(block, frozen_weights)
    votes[:, STORED] = 0
    is_chosen = rng.random(len(block)) < _NEW_SENDERS
    from_newcomer = replace(block, senders=np.full_like(block.senders, groups.unknown))
    as_new = shown_as(from_newcomer, frozen_weights * is_chosen[rows])
    return Examples.join([with_live, frozen, as_new])


def history_gain(ranker: Ranker, messages: Drafts, rng: np.random.Generator) -> float:
    """What the plain rule adds to the groups, in nats for one recipient hidden from a message."""
    block, groups = messages.block, ranker.groups
    hidden = rng.integers(block.sizes)
    short, targets = arrays.without(block, hidden), block.recipients[block.starts[:-1] + hidden]
    by_groups = groups.chance(short, np.arange(len(short)), targets).astype(float)
    # For each window, the target's share of the votes; an empty one leaves it to the groups.
    shares = np.tile(by_groups, (2, 1))
    both = ranker.windows(Drafts(short, messages.live, messages.known))
    for share, windows in zip(shares, both, strict=True):
        for run, people, voted in rule_votes(windows):
            own = (voted * (people == targets[run, None])).sum(axis=1)
            np.divide(own, voted.sum(axis=1), out=share[run], where=voted.any(axis=1))
    mixed = (1 - _RULE_WEIGHT) * by_groups + _RULE_WEIGHT * shares.mean(axis=0)
    return float(np.log(mixed / by_groups).mean())


def _cut_drafts(messages: Drafts, rng: np.random.Generator) -> tuple[Drafts, np.ndarray]:
    """Two drafts of each message, with one person who is missing from each, or _NOBODY.

    The first lacks one recipient. The second is complete, or has been cut back at random.
    """
    twice = messages.take(np.repeat(np.arange(len(messages)), 2))
    block, sizes = twice.block, twice.block.sizes
    is_second = np.arange(len(block)) % 2 == 1
    is_cut_back = (sizes > 1) & (rng.random(len(block)) < 0.5)
    cut_back = ((sizes - 1) * rng.random(len(block)) ** 2).astype(np.int64)
    given = np.where(is_second, np.where(is_cut_back, cut_back, sizes), sizes - 1)

    shuffled = block.recipients[np.argsort(block.rows + rng.random(len(block.recipients)))]
    targets = np.where(given < sizes, shuffled[block.starts[1:] - 1], _NOBODY)
    kept = shuffled[positions(block.starts[:-1], given)]
    drafts = _with_slips(Block.from_sizes(block.senders, given, kept), block, rng)
    return Drafts(drafts, twice.live, twice.known), targets


def _with_slips(drafts: Block, messages: Block, rng: np.random.Generator) -> Block:
    """Add a recipient of the sender's other mail to some drafts, so that a slip spoils no rank."""
    rows = np.flatnonzero((rng.random(len(drafts)) < _SLIPS) & (drafts.sizes > 0))
    senders = messages.senders
    firsts = messages.starts[np.searchsorted(senders, senders[rows])]
    ends = messages.starts[np.searchsorted(senders, senders[rows], "right")]
    slips = messages.recipients[rng.integers(firsts, ends)]
    rows, slips = not_on(messages, arrays.pair_keys(rows, slips))
    sizes = drafts.sizes + np.bincount(rows, minlength=len(drafts))
    recipients = np.insert(drafts.recipients, drafts.starts[rows], slips)
    return Block.from_sizes(drafts.senders, sizes, recipients)


def _drawn_from_windows(
    windows: Iterable[Windows], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(draft, person) keys by Poisson sampling, mostly by the rule's votes; and their weights."""
    keys, weights = [np.zeros(0, np.int64)], [np.zeros(0)]
    for run, people, voted in rule_votes(windows, CANDIDATE_FLOOR):
        np.sqrt(voted, out=voted)
        chances = voted * (_WINDOW_DRAWS / np.maximum(voted.sum(axis=1, keepdims=True), 1e-9))
        rows, columns = np.nonzero(rng.random(voted.shape, np.float32) < chances)
        keys.append(arrays.pair_keys(rows + run.start, people[columns]))
        weights.append(1 / np.minimum(chances[rows, columns], 1))
    return np.concatenate(keys), np.concatenate(weights)


def _drawn_from_everyone(
    groups: GroupChances, drafts: Block, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same, half by popularity and half uniformly."""
    popularity = groups.receives[:-1].sum(axis=1, dtype=float)
    proposal = (popularity / popularity.sum() + 1 / len(popularity)) / 2
    people = rng.choice(len(proposal), (len(drafts), _OUTSIDE_DRAWS), p=proposal)
    keys = arrays.pair_keys(np.arange(len(drafts))[:, None], people).ravel()
    rows, people = not_on(drafts, arrays.distinct(keys))
    return arrays.pair_keys(rows, people), 1 / (1 - (1 - proposal[people]) ** _OUTSIDE_DRAWS)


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
