"""Who belongs on a draft, by the groups and by the votes of its sender's mail."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from numbers import Integral
from typing import ClassVar

import numpy as np

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block, Columns
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.groups import NEWCOMER_QUANTILE, GroupChances
from tmmsb_spark.recipients.history import Drafts, History, LiveWindows, StoredWindows, Windows
from tmmsb_spark.recipients.network import Calibration, Network
from tmmsb_spark.recipients.votes import (
    ALARM_REASONS,
    LIVE,
    STORED,
    Vote,
    alarm_reasons,
    co_recipients,
    count_votes,
    rule_votes,
    shares_of,
    suggestion_text,
)

MOST_SUGGESTIONS = 1000
FEATURES = 8 + 2 * len(Vote)
CONTACT_SLIP = 4  # assumed: autocomplete offers the people whom the sender has written to
CANDIDATE_FLOOR = 0.002  # see ``rule_votes``

_SPARE = 20  # candidates from each source, beyond the number of suggestions
_USUAL_TOP = 10  # shorter lists have the same candidates, and so the same scores
_CHUNK = 2048  # drafts whose features are held at once
_THIN = 5.0  # of live mail by its SLOW weights, about ten messages: below it, co-recipients count
_GROUPS, _CO_RECIPIENTS = 1, 2  # their columns of the features
_HALF_LIVES = np.array([0.15, 0.03])  # of a person's activity, as shares of the stored messages
_RULE_SHARE = 0.1  # of the odds, before any training
_STORED_SHARE = 0.25  # what a stored vote counts in that share, beside a live one


@dataclass(frozen=True)
class Suggested(Columns):
    """Pairs of a draft and a person."""

    rows: np.ndarray
    people: np.ndarray
    chances: np.ndarray
    votes: np.ndarray  # pairs × windows × Vote
    is_co_recipient: np.ndarray  # of the draft's recipients, where that counted


@dataclass(frozen=True)
class Judged(Columns):
    """For each message, its least expected recipient, and what the calibration needs."""

    people: np.ndarray
    rarity: np.ndarray  # −log of the lowest odds of anyone who is no stranger; −∞ if all are
    traits: np.ndarray  # messages × what sets the usual rarity; see ``Calibration.of``
    votes: np.ndarray  # messages × windows × Vote, for the least expected recipient
    strangers: np.ndarray  # each message's first stranger, or −1
    sizes: np.ndarray

    def calibration(self) -> Calibration:
        """If these messages are ordinary mail."""
        return Calibration.of(self.traits, self.rarity, self.sizes, self.strangers >= 0)


@dataclass(frozen=True)
class Scores:
    """One entry for each message."""

    surprise: np.ndarray
    least_expected: np.ndarray  # a person
    reasons: np.ndarray  # positions in ``Ranker.alarm_texts``


@dataclass(frozen=True)
class Ranker:
    """Ids from ``groups.unknown`` up are newcomers.

    ``suggest``, ``judge`` and ``score`` take drafts in any order, and the other methods in that of
    ``Drafts.by_sender``. Without a network the groups answer, and the votes only nudge them.
    """

    groups: GroupChances
    history: History
    network: Network | None = None
    calibration: Calibration | None = None  # only ``score`` needs it

    alarm_texts: ClassVar[tuple[str, ...]] = ALARM_REASONS

    def suggest(self, drafts: Drafts, top: int) -> Suggested:
        """By draft, and best first. There must be at least one draft."""
        order, parts = drafts.by_sender(), []
        for rows, chunk in drafts.take(order).chunks(_CHUNK):
            found = self._rated_candidates(chunk, top)
            best = found.take(arrays.largest(found.rows, found.chances, top))
            parts.append(replace(best, rows=order[rows][best.rows]))
        found = Suggested.join(parts)
        return found.take(np.argsort(found.rows, kind="stable"))

    def explain(self, draft: Block, found: Suggested, given: Sequence[str]) -> list[str]:
        """Why each person is suggested for one draft, whose recipients have the ``given`` names."""
        groups, reasons = self.groups, []
        role = groups.roles(draft)[0]
        usual = role @ groups.totals / groups.unknown
        evidence = zip(found.people, found.votes, found.is_co_recipient, strict=True)
        for person, votes, is_co_recipient in evidence:
            by_role = role * groups.receives[min(person, groups.unknown)]
            lift = by_role.sum() / usual
            reasons.append(suggestion_text(votes, is_co_recipient, given, by_role.argmax(), lift))
        return reasons

    def judge(self, messages: Drafts) -> Judged:
        """Each recipient is left out in turn. There must be a message, and each must have one."""
        order = messages.by_sender()
        parts = [self._judge(chunk) for _, chunk in messages.take(order).chunks(_CHUNK)]
        return Judged.join(parts).take(np.argsort(order))

    def score(self, messages: Drafts) -> Scores:
        """Every message must have a recipient."""
        if not len(messages):
            return Scores(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))
        assert self.calibration is not None
        judged, sizes = self.judge(messages), messages.block.sizes
        surprise = self.calibration.surprise(judged.traits, judged.rarity)
        of_strangers = self.calibration.stranger_surprise(judged.traits, sizes)
        is_stranger = (judged.strangers >= 0) & (of_strangers > surprise)
        surprise = np.where(is_stranger, of_strangers, surprise)
        people = np.where(is_stranger, judged.strangers, judged.people)
        judged.votes[is_stranger, :, : Vote.ALL_MAIL] = 0
        is_newcomer = people >= self.groups.unknown
        return Scores(surprise, people, alarm_reasons(surprise, judged.votes, sizes, is_newcomer))

    def windows(self, drafts: Drafts) -> tuple[Iterator[Windows], Iterator[Windows]]:
        """STORED, then LIVE."""
        return StoredWindows.batches(self.history, drafts), LiveWindows.batches(drafts.live, drafts)

    def votes(self, drafts: Drafts, rows: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Pairs × windows × Vote, for sorted pairs of a draft and a person who is not on it."""
        return np.stack([count_votes(w, rows, people) for w in self.windows(drafts)], axis=1)

    def recipient_votes(self, messages: Drafts) -> np.ndarray:
        """``votes`` for each recipient, had they been left off their message."""
        block, windows = messages.block, LiveWindows.batches(messages.live, messages)
        live = count_votes(windows, block.rows, block.recipients, leave_out=True)
        # Copies of a message have the same stored votes. Counting them once saves a third.
        keys = block.sort_keys(block.hashes())
        _, firsts, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        distinct = block.take(firsts)
        of_stored = StoredWindows.batches(self.history, Drafts.frozen(distinct))
        stored = count_votes(of_stored, distinct.rows, distinct.recipients, leave_out=True)
        counted = arrays.pair_keys(distinct.rows, distinct.recipients)
        order = np.argsort(counted)
        wanted = arrays.pair_keys(copy_of[block.rows], block.recipients)
        return np.stack([stored[order[np.searchsorted(counted[order], wanted)]], live], axis=1)

    def is_stranger(self, votes: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Whether the model has no mail of the person, and neither has the live window."""
        return ~self._is_known.take(people, mode="clip") & (votes[:, LIVE, Vote.ANY_SLOW] == 0)

    def features(
        self,
        drafts: Block,
        rows: np.ndarray,
        people: np.ndarray,
        votes: np.ndarray,
        leave_out: bool = False,
    ) -> np.ndarray:
        """Pairs × FEATURES. With ``leave_out`` the people are the drafts' own recipients."""
        given = drafts.sizes[rows] - leave_out
        by_groups = self.groups.chance(drafts, rows, people, leave_out)
        # Beside much live mail, co-recipients add little and would double the cost of a message.
        thin = np.flatnonzero(votes[:, LIVE, Vote.ALL_MAIL] < _THIN)
        by_co_recipients = np.zeros(len(rows), np.float32)
        by_co_recipients[thin] = shares_of(self.history, drafts, rows[thin], people[thin])
        columns = [
            np.log(self.untrained_odds(drafts, rows, people, votes, by_groups)),
            np.log(by_groups),
            scaled(5 * by_co_recipients),
            given == 0,
            np.log1p(np.minimum(given, 100), dtype=np.float32),
            _is_frozen(votes),
            self._activity.take(people, axis=0, mode="clip"),
            scaled(votes.reshape(len(votes), 2 * len(Vote))),
        ]
        return np.column_stack(columns).astype(np.float32, copy=False)

    def untrained_odds(
        self,
        drafts: Block,
        rows: np.ndarray,
        people: np.ndarray,
        votes: np.ndarray,
        by_groups: np.ndarray,
    ) -> np.ndarray:
        """What the network starts from: the groups' chance, mixed with the share of the votes."""
        return (1 - _RULE_SHARE) * by_groups + _RULE_SHARE * vote_share(votes)

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """That each person is missing from their draft."""
        return features[:, 0].copy() if self.network is None else self.network.log_odds(features)

    def candidates(self, drafts: Drafts, most: int) -> tuple[np.ndarray, np.ndarray]:
        """(draft, person): the favourites of the groups, of the recipients and of each window."""
        keys = [self.groups.likeliest(drafts.block, most)]
        beside = co_recipients(self.history, drafts.block).sorted_indices().tocoo()
        leading = arrays.largest(beside.row, beside.data, most)
        keys.append(arrays.pair_keys(beside.row[leading], beside.col[leading]))
        for run, people, voted in rule_votes(chain(*self.windows(drafts)), CANDIDATE_FLOOR):
            is_leading = voted > 0
            if len(people) > most:  # those who tie with the last stay too
                is_leading &= voted >= np.partition(voted, -most, axis=1)[:, -most, None]
            rows, columns = np.nonzero(is_leading)
            keys.append(arrays.pair_keys(rows + run.start, people[columns]))
        return not_on(drafts.block, arrays.distinct(np.concatenate(keys)))

    def _rated_candidates(self, drafts: Drafts, top: int) -> Suggested:
        rows, people = self.candidates(drafts, max(top, _USUAL_TOP) + _SPARE)
        votes = self.votes(drafts, rows, people)
        features = self.features(drafts.block, rows, people, votes)
        is_co_recipient = features[:, _CO_RECIPIENTS] > 0
        chances = np.exp(self.log_odds(features))
        if self.network is not None:
            chances /= 1 + chances
            has_votes = is_co_recipient | votes[:, :, Vote.ANY_SLOW].any(axis=1)
            by_groups = np.exp(features[:, _GROUPS])
            chances /= _chance_of_anyone(rows, chances, by_groups, ~has_votes)[rows]
        return Suggested(rows, people, chances, votes, is_co_recipient)

    def _judge(self, messages: Drafts) -> Judged:
        block, votes = messages.block, self.recipient_votes(messages)
        features = self.features(block, block.rows, block.recipients, votes, leave_out=True)
        log_odds = self.log_odds(features)
        is_stranger = self.is_stranger(votes, block.recipients)
        of_known = np.where(is_stranger, np.inf, log_odds).astype(float)
        rarity = -np.minimum.reduceat(of_known, block.starts[:-1])
        if self.network is not None:
            log_odds[votes[:, :, Vote.SENT_SLOW].any(axis=1)] -= np.log(CONTACT_SLIP)
        least, strangers = lowest(block, log_odds), lowest(block, ~is_stranger)
        strangers = np.where(is_stranger[strangers], block.recipients[strangers], -1)
        of_sender = votes[block.starts[:-1]]
        habits = scaled(of_sender[:, :, Vote.ALL_MAIL :]).reshape(len(block), -1)
        traits = np.column_stack([self.groups.traits(block), habits, _is_frozen(of_sender)])
        return Judged(block.recipients[least], rarity, traits, votes[least], strangers, block.sizes)

    @cached_property
    def _is_known(self) -> np.ndarray:
        """By person, and last for any newcomer: in the stored mail, or without any, in the fit."""
        people, on_mail = np.arange(self.groups.unknown + 1), self.history.participants.recipients
        return np.isin(people, on_mail) if len(on_mail) else people < self.groups.unknown

    @cached_property
    def _activity(self) -> np.ndarray:
        """People × half-lives: how much of the stored mail each received of late."""
        messages, people = self.history.messages, self.groups.unknown + 1
        faded = np.exp2(-np.linspace(1, 0, len(messages))[:, None] / _HALF_LIVES)
        received = messages.recipient_matrix(people, np.float32).T @ faded.astype(np.float32)
        received[~self._is_known] = np.quantile(received[self._is_known], NEWCOMER_QUANTILE, axis=0)
        return scaled(received)


def check_top(top: int) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral) or not 1 <= top <= MOST_SUGGESTIONS:
        raise InputError(f"top must be a whole number from 1 to {MOST_SUGGESTIONS}, not {top!r}.")


def not_on(drafts: Block, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those (draft, person) keys whose person is neither the sender nor a recipient, split."""
    taken = np.sort(arrays.pair_keys(*arrays.everyone_on(drafts)))
    return arrays.split_keys(keys[arrays.find(taken, keys) < 0])


def lowest(messages: Block, values: np.ndarray) -> np.ndarray:
    """For each message, the position of its first recipient with the lowest value."""
    rows = messages.rows
    tied = np.flatnonzero(values == np.minimum.reduceat(values, messages.starts[:-1])[rows])
    return tied[np.searchsorted(rows[tied], np.arange(len(messages)))]


def scaled(counts: np.ndarray, faint: float = 0.01) -> np.ndarray:
    """On a log scale where a count well below ``faint`` is as good as none."""
    return np.log(counts * np.float32(1 / faint) + 1)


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


def vote_share(votes: np.ndarray) -> np.ndarray:
    """Each person's share of the votes of similar messages."""
    alike = votes[:, :, [Vote.ALIKE, Vote.AGAINST_ALIKE]]
    in_favour, against = (alike[:, LIVE] + _STORED_SHARE * alike[:, STORED]).T
    return in_favour / (in_favour + against + 0.1)


def _is_frozen(votes: np.ndarray) -> np.ndarray:
    """Whether the sender's live window is empty."""
    return votes[:, LIVE, Vote.ALL_MAIL] == 0
