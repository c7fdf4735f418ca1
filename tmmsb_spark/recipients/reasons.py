"""The votes behind an answer, in words."""

from collections.abc import Sequence

import numpy as np

from tmmsb_spark.recipients.votes import LIVE, STORED, Vote

NOTHING_UNUSUAL = "nothing unusual"
# Each of the others follows the name of the least expected recipient.
ALARM_REASONS = (
    NOTHING_UNUSUAL,
    "is new to the model, and is in none of the sender's latest mail",
    "is an unusual recipient for this sender's groups",
    "is in none of the sender's latest mail",
    "has not been on the sender's latest mail with any of the other recipients",
    "was left off earlier messages to the same people",
    "has shared mail with the sender, who has not written to them lately",
    "seldom gets a message of their own from this sender",
    "seldom gets this sender's mail with these people",
)
_UNUSUAL = 1.0  # the least surprise that is given a reason
_LATELY = 0.05  # a FAST vote: one of the last twenty messages
_MARKED = 1.5  # times the average person's chance, for the groups to count as a reason


def alarm_reasons(
    surprise: np.ndarray, votes: np.ndarray, sizes: np.ndarray, is_newcomer: np.ndarray
) -> np.ndarray:
    """For each message, the first of ALARM_REASONS that is true of its least expected recipient."""
    both = votes.sum(axis=1)
    is_stranger = both[:, Vote.ANY_SLOW] == 0
    conditions = [
        surprise < _UNUSUAL,
        is_stranger & is_newcomer,
        is_stranger & (votes[:, STORED, Vote.ALL_MAIL] == 0),
        is_stranger,
        (sizes > 1) & (both[:, Vote.SHARED] == 0),
        (sizes > 1) & (both[:, Vote.AGAINST_SAME] > both[:, Vote.SAME]),
        both[:, Vote.SENT_SLOW] == 0,
        sizes == 1,
        np.ones(len(sizes), bool),
    ]
    return np.argmax(conditions, axis=0)


def alarm_text(reason: int, least_expected: str) -> str:
    return f"{least_expected} {ALARM_REASONS[reason]}" if reason else NOTHING_UNUSUAL


def suggestion_text(
    votes: np.ndarray, is_companion: bool, given: Sequence[str], role: int, lift: float
) -> str:
    """For one suggested person, whom ``role`` writes to at ``lift`` times the usual rate."""
    both, reasons = votes.sum(axis=0), []
    if given and both[Vote.SHARED]:
        some = "just these people" if both[Vote.SAME] else "some of these people"
        reasons.append(f"on earlier messages with {given[0] if len(given) == 1 else some}")
    elif is_companion:
        whom = given[0] if len(given) == 1 else "some of these people"
        reasons.append(f"on other people's messages with {whom}")
    if both[Vote.SENT_SLOW]:
        reasons.append("the sender has written to them")
    elif both[Vote.ANY_SLOW]:
        reasons.append("on mail that the sender received")
    if votes[LIVE, Vote.ANY_FAST] >= _LATELY:
        reasons.append("in the sender's latest mail")
    if lift >= _MARKED or not reasons:
        reasons.append(f"gets group {role}'s mail at {lift:.1f}× the usual rate")
    return "; ".join(reasons)
