"""A model's answers for drafts in any order: suggestions, and the surprise of a message."""

from dataclasses import dataclass
from numbers import Integral
from typing import Protocol

import numpy as np

from tmmsb_spark.errors import InputError
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.calibration import Calibration
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts
from tmmsb_spark.recipients.ranker import Judged, Suggested
from tmmsb_spark.recipients.reasons import alarm_reasons
from tmmsb_spark.recipients.votes import Vote

MOST_SUGGESTIONS = 1000


class AnyRanker(Protocol):
    """``Ranker``, or that of an older stored format."""

    @property
    def groups(self) -> GroupChances: ...

    def suggest(self, drafts: Drafts, top: int) -> Suggested: ...

    def judge(self, messages: Drafts) -> Judged: ...


@dataclass(frozen=True)
class Scores:
    """One entry for each message."""

    surprise: np.ndarray
    least_expected: np.ndarray  # a person
    reasons: np.ndarray  # positions in ``reasons.ALARM_REASONS``


def suggest(ranker: AnyRanker, drafts: Drafts, top: int) -> Suggested:
    order = drafts.by_sender()
    found, places = ranker.suggest(drafts.take(order), top), np.argsort(order)
    listed = ragged.entries(ragged.starts_of(found.sizes), places)[1]
    by_person = found.people, found.chances, found.votes, found.is_companion
    return Suggested(found.sizes[places], *(values[listed] for values in by_person))


def score(ranker: AnyRanker, calibration: Calibration, messages: Drafts) -> Scores:
    """Every message must have a recipient."""
    if not len(messages):
        return Scores(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))
    order = messages.by_sender()
    ordered, places = messages.take(order), np.argsort(order)
    judged = ranker.judge(ordered)
    surprise = calibration.surprise(judged.traits, judged.rarity)
    of_strangers = calibration.stranger_surprise(judged.traits, ordered.block.sizes)
    is_stranger = (judged.strangers >= 0) & (of_strangers > surprise)
    surprise = np.where(is_stranger, of_strangers, surprise)
    people = ordered.block.recipients[np.where(is_stranger, judged.strangers, judged.positions)]
    judged.votes[is_stranger, :, : Vote.ALL_MAIL] = 0
    is_newcomer = people >= ranker.groups.unknown
    reasons = alarm_reasons(surprise, judged.votes, ordered.block.sizes, is_newcomer)
    return Scores(surprise[places], people[places], reasons[places])


def check_top(top: int) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral) or not 1 <= top <= MOST_SUGGESTIONS:
        raise InputError(f"top must be a whole number from 1 to {MOST_SUGGESTIONS}, not {top!r}.")
