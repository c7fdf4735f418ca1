"""Who belongs on a draft, by the groups and by the votes of its sender's mail."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.companions import companions, shares_of
from tmmsb_spark.recipients.groups import NEWCOMER_QUANTILE, GroupChances
from tmmsb_spark.recipients.history import Drafts, History
from tmmsb_spark.recipients.network import Network
from tmmsb_spark.recipients.votes import Vote, count_votes, rule_votes
from tmmsb_spark.recipients.windows import Windows, live_windows, stored_windows

STORED, LIVE = 0, 1  # the two windows, as an axis of the votes
FEATURES = 8 + 2 * len(Vote)
CONTACT_SLIP = 4  # assumed: autocomplete offers the people whom the sender has written to
CANDIDATE_FLOOR = 0.002  # see ``rule_votes``

_SPARE = 20  # candidates from each source, beyond the number of suggestions
_USUAL_TOP = 10  # shorter lists have the same candidates, and so the same scores
_CHUNK = 2048  # drafts whose features are held at once
_NETWORK_ROWS = 512  # their hidden units stay in the processor's cache
_THIN = 5.0  # of live mail by its SLOW weights, about ten messages: below it, companions count
_COMPANIONS = 2  # their column of the features
_FAINT = 0.01  # a vote well below this is as good as none
_HALF_LIVES = np.array([0.15, 0.03])  # of a person's activity, as shares of the stored messages
_RULE_SHARE = 0.1  # of the odds, before any training
_STORED_SHARE = 0.25  # what a stored vote counts in that share, beside a live one


@dataclass(frozen=True)
class Suggested:
    """The people for each draft, best first, as one ragged list."""

    sizes: np.ndarray
    people: np.ndarray
    chances: np.ndarray
    votes: np.ndarray  # people × windows × Vote
    is_companion: np.ndarray  # of the draft's recipients, where that counted


@dataclass(frozen=True)
class Judged:
    """For each message, its least expected recipient, and what the calibration needs."""

    positions: np.ndarray  # of those recipients in the block's ``recipients``
    rarity: np.ndarray  # see ``rarity_of``
    traits: np.ndarray  # messages × what sets the usual rarity before the recipients are known
    votes: np.ndarray  # messages × windows × Vote, for the least expected recipient
    strangers: np.ndarray  # the position of each message's first stranger, or −1


@dataclass(frozen=True)
class Ranker:
    """Ids from ``groups.unknown`` up are newcomers. Drafts go in ``Drafts.by_sender`` order.

    Without a network the groups answer, and the votes only nudge them.
    """

    groups: GroupChances
    history: History
    network: Network | None = None

    def suggest(self, drafts: Drafts, top: int) -> Suggested:
        """There must be at least one draft."""
        parts = [self._suggest(chunk, top) for _, chunk in drafts.chunks(_CHUNK)]
        return Suggested(*map(np.concatenate, zip(*parts, strict=True)))

    def judge(self, messages: Drafts) -> Judged:
        """Each recipient is left out in turn. There must be a message, and each must have one."""
        parts = []
        for rows, chunk in messages.chunks(_CHUNK):
            block, votes = chunk.block, self.recipient_votes(chunk)
            features, traits = self.describe(block, votes)
            log_odds = log_odds_of(self.network, features)
            is_stranger = self.is_stranger(votes, block.recipients)
            rarity = rarity_of(log_odds, is_stranger, block.starts)
            if self.network is not None:
                is_contact = votes[:, STORED, Vote.SENT_SLOW] + votes[:, LIVE, Vote.SENT_SLOW] > 0
                log_odds[is_contact] -= np.log(CONTACT_SLIP)
            positions, strangers = lowest(block, log_odds), lowest(block, ~is_stranger)
            first = messages.block.starts[rows.start]
            strangers = np.where(is_stranger[strangers], first + strangers, -1)
            parts.append((first + positions, rarity, traits, votes[positions], strangers))
        return Judged(*map(np.concatenate, zip(*parts, strict=True)))

    def windows(self, drafts: Drafts) -> tuple[Iterator[Windows], Iterator[Windows]]:
        """STORED, then LIVE."""
        return stored_windows(self.history, drafts.block), live_windows(drafts)

    def votes(self, drafts: Drafts, rows: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Pairs × windows × Vote, for sorted pairs of a draft and a person who is not on it."""
        return np.stack([count_votes(w, rows, people) for w in self.windows(drafts)], axis=1)

    def recipient_votes(self, messages: Drafts) -> np.ndarray:
        """``votes`` for each recipient, had they been left off their message."""
        block = messages.block
        live = count_votes(live_windows(messages), block.rows, block.recipients, leave_out=True)
        # Copies of a message have the same stored votes, which are counted once.
        keys = block.sort_keys(block.hashes())
        _, firsts, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        distinct = block.take(firsts)
        windows = stored_windows(self.history, distinct)
        stored = count_votes(windows, distinct.rows, distinct.recipients, leave_out=True)
        counted = ragged.pair_keys(distinct.rows, distinct.recipients)
        order = np.argsort(counted)
        wanted = ragged.pair_keys(copy_of[block.rows], block.recipients)
        return np.stack([stored[order[np.searchsorted(counted[order], wanted)]], live], axis=1)

    def is_stranger(self, votes: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Whether the model has no mail of the person, and neither has the live window."""
        if len(self.history.messages):
            is_known = self.history.has_mail(people)
        else:
            is_known = people < self.groups.unknown
        return ~is_known & (votes[:, LIVE, Vote.ANY_SLOW] == 0)

    def describe(self, messages: Block, votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From ``recipient_votes``: each recipient's features, and each message's traits.

        The last trait is whether the live window is empty.
        """
        known = self.groups.as_known(messages)
        weights = self.groups.weights(known, leave_out=True)
        by_groups = self.groups.chance(weights, known.recipients)
        features = self.features(messages, messages.rows, messages.recipients, votes, by_groups, 1)
        of_sender = votes[messages.starts[:-1]]
        habits = _scaled(of_sender[:, :, Vote.ALL_MAIL :]).reshape(len(messages), -1)
        traits = np.column_stack([self.groups.traits(known), habits, _is_frozen(of_sender)])
        return features, traits

    def features(
        self,
        drafts: Block,
        rows: np.ndarray,
        people: np.ndarray,
        votes: np.ndarray,
        by_groups: np.ndarray,
        left_out: int = 0,
    ) -> np.ndarray:
        """Pairs × FEATURES. ``left_out`` is 1 where the people are the drafts' own recipients."""
        given = drafts.sizes[rows] - left_out
        # Beside much live mail, companions add little and would double the cost of a message.
        thin = np.flatnonzero(votes[:, LIVE, Vote.ALL_MAIL] < _THIN)
        by_companions = np.zeros(len(rows), np.float32)
        if len(thin):
            chosen, places = np.unique(rows[thin], return_inverse=True)
            table = companions(self.history, drafts.take(chosen))
            by_companions[thin] = shares_of(table, places, people[thin])
        columns = [
            np.log(_untrained_odds(votes, by_groups)),
            np.log(by_groups),
            _scaled(5 * by_companions),
            given == 0,
            np.log1p(np.minimum(given, 100), dtype=np.float32),
            _is_frozen(votes),
            self._activity.take(people, axis=0, mode="clip"),
            _scaled(votes.reshape(len(votes), 2 * len(Vote))),
        ]
        return np.column_stack(columns).astype(np.float32, copy=False)

    def _suggest(self, drafts: Drafts, top: int) -> tuple[np.ndarray, ...]:
        block, groups = drafts.block, self.groups
        rows, people = self.candidates(drafts, max(top, _USUAL_TOP) + _SPARE)
        votes = self.votes(drafts, rows, people)
        by_groups = groups.chance(groups.weights(groups.as_known(block))[rows], people)
        features = self.features(block, rows, people, votes, by_groups)
        is_companion = features[:, _COMPANIONS] > 0
        chances = np.exp(log_odds_of(self.network, features))
        if self.network is not None:
            chances /= 1 + chances
            has_votes = is_companion | votes[:, :, Vote.ANY_SLOW].any(axis=1)
            chances /= _chance_of_anyone(rows, chances, by_groups, ~has_votes)[rows]
        best = ragged.largest(rows, chances, top)
        sizes = np.bincount(rows[best], minlength=len(block))
        return sizes, people[best], chances[best], votes[best], is_companion[best]

    def candidates(self, drafts: Drafts, most: int) -> tuple[np.ndarray, np.ndarray]:
        """(draft, person): the favourites of the groups, of the recipients and of each window."""
        favourites = self.groups.likeliest(self.groups.as_known(drafts.block), most)[0]
        keys = [ragged.pair_keys(np.arange(len(drafts))[:, None], favourites).ravel()]
        company = companions(self.history, drafts.block).sorted_indices().tocoo()
        leading = ragged.largest(company.row, company.data, most)
        keys.append(ragged.pair_keys(company.row[leading], company.col[leading]))
        for run, people, tally in rule_votes(chain(*self.windows(drafts)), CANDIDATE_FLOOR):
            is_leading = tally > 0
            if len(people) > most:  # those who tie with the last stay too
                is_leading &= tally >= np.partition(tally, -most, axis=1)[:, -most, None]
            rows, columns = np.nonzero(is_leading)
            keys.append(ragged.pair_keys(rows + run.start, people[columns]))
        return not_on(drafts.block, ragged.distinct(np.concatenate(keys)))

    @cached_property
    def _activity(self) -> np.ndarray:
        """People × half-lives: how much of the stored mail each received of late."""
        messages, people = self.history.messages, self.groups.unknown + 1
        faded = np.exp2(-np.linspace(1, 0, len(messages))[:, None] / _HALF_LIVES)
        received = messages.recipient_matrix(people, np.float32).T @ faded.astype(np.float32)
        has_mail = self.history.has_mail(np.arange(people))
        if has_mail.any():
            received[~has_mail] = np.quantile(received[has_mail], NEWCOMER_QUANTILE, axis=0)
        return _scaled(received)


def log_odds_of(network: Network | None, features: np.ndarray) -> np.ndarray:
    """That each person is missing from their draft."""
    if network is None:
        return features[:, 0].copy()
    log_odds = np.empty(len(features), np.float32)
    for first in range(0, len(features), _NETWORK_ROWS):
        rows = slice(first, first + _NETWORK_ROWS)
        # In double precision, so that equal features give equal odds wherever their rows stand.
        log_odds[rows] = network.log_odds(features[rows].astype(np.float64))
    return np.clip(log_odds, -60, 60)


def rarity_of(log_odds: np.ndarray, is_stranger: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """By message: −log of the lowest odds of a recipient who is no stranger; −∞ if all are."""
    return -np.minimum.reduceat(np.where(is_stranger, np.inf, log_odds), starts[:-1]).astype(float)


def not_on(drafts: Block, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those (draft, person) keys whose person is neither the sender nor a recipient, split."""
    rows = np.concatenate([np.arange(len(drafts)), drafts.rows])
    taken = np.sort(ragged.pair_keys(rows, np.concatenate([drafts.senders, drafts.recipients])))
    return ragged.split_keys(keys[ragged.find(taken, keys) < 0])


def lowest(messages: Block, values: np.ndarray) -> np.ndarray:
    """For each message, the position of its first recipient with the lowest value."""
    rows = messages.rows
    tied = np.flatnonzero(values == np.minimum.reduceat(values, messages.starts[:-1])[rows])
    return tied[np.searchsorted(rows[tied], np.arange(len(messages)))]


def _chance_of_anyone(
    rows: np.ndarray, chances: np.ndarray, by_groups: np.ndarray, has_no_votes: np.ndarray
) -> np.ndarray:
    """By draft: the sum of the candidates' chances, and an estimate of everyone else's.

    The others have their chance by the groups, times the lift of the candidates without votes.
    """
    expected = np.maximum(np.bincount(rows, by_groups * has_no_votes), 1e-30)
    lift = np.bincount(rows, chances * has_no_votes) / expected
    others = np.maximum(1 - np.bincount(rows, by_groups), 0)
    return np.bincount(rows, chances) + others * np.minimum(lift, 1)


def _untrained_odds(votes: np.ndarray, by_groups: np.ndarray) -> np.ndarray:
    """The groups' chance, mixed with the person's share of the votes of similar messages."""
    in_favour = votes[:, LIVE, Vote.ALIKE] + _STORED_SHARE * votes[:, STORED, Vote.ALIKE]
    against = (
        votes[:, LIVE, Vote.AGAINST_ALIKE] + _STORED_SHARE * votes[:, STORED, Vote.AGAINST_ALIKE]
    )
    share = in_favour / (in_favour + against + 0.1)
    return (1 - _RULE_SHARE) * by_groups + _RULE_SHARE * share


def _is_frozen(votes: np.ndarray) -> np.ndarray:
    """Whether the sender's live window is empty."""
    return votes[:, LIVE, Vote.ALL_MAIL] == 0


def _scaled(counts: np.ndarray) -> np.ndarray:
    return np.log(counts * np.float32(1 / _FAINT) + 1)
