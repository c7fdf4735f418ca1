"""Tell automated addresses from people by their traffic alone, so pseudonyms change nothing.

Many real people never write in a log that holds only some mailboxes, and some are very busy. So
each sign needs more than silence or volume. docs/automated.md has the rule's accuracy.
"""

from enum import IntEnum

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.staff import without

FEWEST_MESSAGES = 20  # below which shares say nothing
_REGULAR = 10  # messages
_HARDLY_ANY, _HARDLY_WRITES, _HARDLY_RECEIVES = 0.05, 0.01, 0.05
_JOURNAL_SHARE = 0.5  # of all messages
_LIST_WRITERS, _LIST_MESSAGES = 20, 50  # each message is shared among its recipients
_NEWSLETTER_VOLUME = 3  # times the deliveries of the median regular sender
_DESK_SIZE = 2  # recipients a message: whoever asked, and an agent
_DESK_SHARE, _DESK_LEAD = 0.6, 1.5  # of the regular senders; times their ninth decile
_DESK_REACH = 30, 1000  # the least that is ever asked for, and the most
_MOST_SHARE, _FEW = 0.1, 10  # a sign that more people show is a habit of the organisation


class Sign(IntEnum):
    NONE = 0
    JOURNAL = 1
    LIST = 2
    NEWSLETTER = 3
    DESK = 4


REASONS = {
    Sign.JOURNAL: "is on most of the messages and hardly writes",
    Sign.LIST: "is written to by many people and hardly writes",
    Sign.NEWSLETTER: "sends a lot and hardly receives",
    Sign.DESK: "writes to nearly everyone, one or two at a time",
}


def find_signs(messages: Block, people: int) -> np.ndarray:
    """Each person's ``Sign``, for a log in this process."""
    sent, received = messages.sent(people), messages.received(people)
    if not has_suspects(sent, received):
        return np.zeros(people, int)
    is_journal = journals(sent, received)
    traffic = message_traffic(messages, is_journal)
    traffic += pair_traffic(messages.pair_counts(people), is_journal)
    return signs_of(traffic, is_journal)


def are_apart(sent: np.ndarray, received: np.ndarray) -> bool:
    """Whether senders and recipients are two kinds of people. Then silence is no sign."""
    sends, receives = sent > 0, received > 0
    return bool((sends & receives).sum() < _HARDLY_ANY * min(sends.sum(), receives.sum()))


def has_suspects(sent: np.ndarray, received: np.ndarray) -> bool:
    """If not, nobody shows a sign, and the log need not be read again."""
    if sent.sum() < FEWEST_MESSAGES or are_apart(sent, received):
        return False
    is_silent = (received >= _LIST_MESSAGES) & (sent <= _HARDLY_WRITES * received)
    may_reach_all = np.minimum(_DESK_SIZE * sent, len(sent)) >= _least_reach(sent)
    is_suspect = journals(sent, received) | is_silent | _is_unanswered(sent, received)
    return bool((is_suspect | may_reach_all).any())


def journals(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    """They add to every message's size, so everyone else is judged on the mail without them."""
    return (received >= _JOURNAL_SHARE * sent.sum()) & (sent <= _HARDLY_WRITES * received)


def message_traffic(messages: Block, is_journal: np.ndarray) -> np.ndarray:
    """The first columns of the table that ``signs_of`` reads. Parts of a log add up."""
    people = len(is_journal)
    messages, _ = without(messages, is_journal)
    shares = np.repeat(messages.weights / messages.sizes, messages.sizes)
    traffic = np.zeros((people, 6))
    traffic[:, 0] = messages.sent(people)
    traffic[:, 1] = messages.received(people)
    traffic[:, 2] = np.bincount(messages.recipients, shares, people)
    return traffic


def pair_traffic(counts: sparse.csr_array, is_journal: np.ndarray) -> np.ndarray:
    """The other columns. Parts of the pair counts add up, if each pair is in one of them."""
    people, pairs = len(is_journal), counts.tocoo()
    is_kept = ~is_journal[pairs.row] & ~is_journal[pairs.col]
    senders, messages = pairs.row[is_kept], pairs.data[is_kept].astype(float)
    traffic = np.zeros((people, 6))
    traffic[:, 3] = np.bincount(senders, messages, people)
    traffic[:, 4] = np.bincount(senders, np.sqrt(messages), people)
    traffic[:, 5] = np.bincount(pairs.col[is_kept], minlength=people)
    return traffic


def signs_of(traffic: np.ndarray, is_journal: np.ndarray) -> np.ndarray:
    """Each person's ``Sign``."""
    # Rounded, so that the order in which the parts were added decides nothing.
    sent, received, addressed, deliveries, roots, writers = traffic.round(6).T
    signs = np.where(is_journal, Sign.JOURNAL, Sign.NONE)
    if deliveries.sum() == writers.sum():  # a graph, whose edges may point either way
        return signs
    is_addressed = (writers >= _LIST_WRITERS) & (addressed >= _LIST_MESSAGES)
    shown = {Sign.LIST: is_addressed & (sent <= _HARDLY_WRITES * writers)}
    if (is_regular := sent >= _REGULAR).any():
        is_loud = deliveries >= _NEWSLETTER_VOLUME * np.median(deliveries[is_regular])
        shown[Sign.NEWSLETTER] = is_loud & _is_unanswered(sent, received)
        # The effective number of recipients (Hill's, of order ½). People have favourites.
        reach = roots**2 / np.maximum(deliveries, 1)
        least = max(_least_reach(sent), _DESK_LEAD * np.quantile(reach[is_regular], 0.9))
        shown[Sign.DESK] = (reach >= least) & (deliveries <= _DESK_SIZE * sent)
    most = max(_FEW, _MOST_SHARE * np.count_nonzero(sent + received >= _REGULAR))
    for sign, is_shown in shown.items():
        if is_shown.sum() <= most:
            signs[is_shown] = sign
    return signs


def _is_unanswered(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    return (sent >= _REGULAR) & (received <= _HARDLY_RECEIVES * sent)


def _least_reach(sent: np.ndarray) -> float:
    return float(np.clip(_DESK_SHARE * np.count_nonzero(sent >= _REGULAR), *_DESK_REACH))
