"""Whose mail defines the groups: the organisation's own people, if they have enough of it."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from tmmsb_spark.inference.block import Block, summable
from tmmsb_spark.people.domains import domains_of, is_provider, organisation_of

# Tell the organisation's own domains from its log, and take out the mail among its staff. A log
# holds all of the staff's mail, and only that part of an outsider's which touches them. So a domain
# is the organisation's own if the log shows its people writing among themselves.

_LEAST_TALKERS = 3  # a newsletter that is addressed to its own list has fewer
_LEAST_WITHIN = 0.1  # of what a domain sends; on a public list, nearly all goes to others too
_LEAST_OF_LOG = 0.005  # of the log; a little of any domain's mail arrives by Bcc or is forwarded
_LEAST_COVER = 0.85  # of the messages have staff on them; the rest came by Bcc or through a list
_MOST_DOMAINS = 10  # more are a community of organisations


def organisations_of(people: pa.Array) -> tuple[list[str], np.ndarray]:
    """The registered domains in order, and each person's position among them."""
    coded = domains_of(people).dictionary_encode()
    registered = [organisation_of(domain) for domain in coded.dictionary.to_pylist()]
    names, positions = np.unique(np.array(registered, object), return_inverse=True)
    return names.tolist(), positions[coded.indices.to_numpy()]


def detect_home(messages: Block, names: list[str], organisations: np.ndarray) -> tuple[str, ...]:
    """The domains, largest first, or none. The last two arguments are ``organisations_of``.

    Each is judged on the messages that those before it do not explain.
    """
    is_candidate = np.array([bool(name) and not is_provider(name) for name in names])
    has_no_domain = np.array([not name for name in names])[organisations]
    left = _untouched_by(messages, has_no_domain)
    home: list[str] = []
    while len(left) and len(home) < _MOST_DOMAINS:
        within = _mail_within(left, organisations, len(names)) * is_candidate
        if within.max() < _LEAST_OF_LOG * len(messages):
            break
        largest = int(within.argmax())
        home.append(names[largest])
        left = _untouched_by(left, organisations == largest)
    return tuple(home) if len(left) <= (1 - _LEAST_COVER) * len(messages) else ()


def ids_of(rows: np.ndarray, people: int) -> np.ndarray:
    """For ``among``: the people in ``rows`` are numbered in that order, and the rest left out."""
    ids = np.full(people, -1, np.int32)
    ids[rows] = np.arange(len(rows))
    return ids


def among(messages: Block, ids: np.ndarray) -> tuple[Block, np.ndarray]:
    """With the new ``ids``, and without the people whose id is −1. Also the rows that remain."""
    renumbered = messages.renumbered(ids)
    is_kept = (renumbered.recipients >= 0) & (renumbered.senders >= 0).repeat(messages.sizes)
    return renumbered.with_deliveries(is_kept).without_empty()


def without(messages: Block, is_left_out: np.ndarray) -> tuple[Block, np.ndarray]:
    """As ``among``, where the others keep their ids."""
    if not is_left_out.any():
        return messages, np.arange(len(messages))
    return among(messages, np.where(is_left_out, -1, np.arange(len(is_left_out), dtype=np.int32)))


def _mail_within(messages: Block, organisations: np.ndarray, count: int) -> np.ndarray:
    """By organisation: the messages that never leave it, or 0 if they prove nothing."""
    senders, rows = organisations[messages.senders], messages.rows
    leaves = np.zeros(len(messages), bool)
    leaves[rows[organisations[messages.recipients] != senders[rows]]] = True
    within = np.bincount(senders[~leaves], minlength=count)
    talkers = np.intersect1d(messages.senders[~leaves], messages.recipients[~leaves[rows]])
    has_talkers = np.bincount(organisations[talkers], minlength=count) >= _LEAST_TALKERS
    is_usual = within >= _LEAST_WITHIN * np.bincount(senders, minlength=count)
    return within * (has_talkers & is_usual)


def _untouched_by(messages: Block, is_known: np.ndarray) -> Block:
    """The messages that none of these people is on."""
    return messages.take(np.flatnonzero(~messages.touches(is_known)))


ENOUGH_MAIL = 10  # with fewer messages, a membership may only be the prior's
_MOST_RECEIPTS = 30  # at 10, the people of large departments drop out, and groups are less steady
_LEAST_SHARE = 0.75  # of the staff's messages, which those who define the groups must account for
_LEAST_A_GROUP, _USUAL_GROUPS = 5, 4  # people; groups, while their number is still open

CountAmong = Callable[[np.ndarray], np.ndarray]  # ``messages_among``, over a whole log


def messages_among(messages: Block, is_counted: np.ndarray) -> np.ndarray:
    """By person: what they sent to these people, and received from them.

    A broadcast counts as ``_MOST_RECEIPTS`` messages received, which its recipients share.
    """
    people = len(is_counted)
    kept = messages
    if not is_counted.all():
        kept, _ = among(messages, np.where(is_counted, np.arange(people), -1))
    shares = summable(np.minimum(1, _MOST_RECEIPTS / kept.sizes))
    receipts = np.repeat(kept.weights * shares, kept.sizes)
    return kept.sent(people) + np.bincount(kept.recipients, receipts, people)


def defining_people(staff_messages: np.ndarray, count: CountAmong, k: int | None) -> np.ndarray:
    """The ids of those whom the groups are fitted on: the active who write to each other.

    In a short or sparse log they are too few to stand for the staff. Then one message is enough,
    and failing that a share of a broadcast.
    """

    def in_touch(is_chosen: np.ndarray) -> np.ndarray:
        is_everyone = not staff_messages[~is_chosen].any()
        return np.flatnonzero(staff_messages if is_everyone else count(is_chosen))

    is_active = staff_messages >= ENOUGH_MAIL
    if staff_messages[is_active].sum() >= _LEAST_SHARE * staff_messages.sum():
        rows = in_touch(is_active)
        if len(rows) >= _LEAST_A_GROUP * (k or _USUAL_GROUPS):
            return rows
    rows = in_touch(staff_messages >= 1)
    return rows if len(rows) >= (k or 2) else np.flatnonzero(staff_messages)
