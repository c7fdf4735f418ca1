"""What earlier mail says about a person and a draft, in numbers and in words."""

from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum, auto

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block, positions, running_sums
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.history import FAST, SENT_SLOW, SLOW, History, Windows, round_exactly

# What a window says about a person and a draft: kernel-weighted votes of its participant sets.
#
# A set votes *for* the people in it, the more the newer it is and the more it resembles the draft
# with that person added. It votes *against* everyone else, by how well it resembles the draft
# alone. Resemblance is the Jaccard overlap J of the two sets of people, the sender included.

STORED, LIVE = 0, 1  # the two windows, as an axis of the votes


class Vote(IntEnum):
    """The columns of ``count_votes``."""

    ANY_SLOW = 0  # these three are the window's fades, whatever the draft
    ANY_FAST = auto()
    SENT_SLOW = auto()
    SHARED = auto()  # by the share of the draft's recipients who are in the set
    ALIKE = auto()  # J⁴
    ALIKE_SENT = auto()
    CLOSE_FAST = auto()  # J¹⁶
    SAME = auto()  # J = 1
    AGAINST_ALIKE = auto()
    AGAINST_CLOSE_FAST = auto()
    AGAINST_SAME = auto()
    ALL_MAIL = auto()  # these two are about the sender alone: the sums of SLOW and SENT_SLOW
    ALL_SENT = auto()


_AGAINST, _KERNELS = Vote.AGAINST_ALIKE, Vote.ALL_MAIL  # where the columns of each kind begin
_TOTALLED = *range(_AGAINST, _KERNELS), Vote.ANY_SLOW, Vote.SENT_SLOW  # for the last five


def count_votes(
    batches: Iterable[Windows], rows: np.ndarray, people: np.ndarray, leave_out: bool = False
) -> np.ndarray:
    """Pairs × Vote, for pairs of a draft and a person, sorted by draft.

    With ``leave_out`` the pairs are the drafts' own recipients, each judged as if not yet added.
    """
    votes = np.zeros((len(rows), len(Vote)), np.float32)
    for windows in batches:
        pairs = slice(*rows.searchsorted([windows.rows.start, windows.rows.stop]))
        drafts = rows[pairs] - windows.rows.start
        presence = windows.presence(drafts, people[pairs])
        shared = _shared(presence if leave_out else _listed(windows))
        kernels, totals = _kernels(windows, shared, leave_out)
        own = votes[pairs]
        own[:, :_KERNELS] = presence @ kernels
        # The votes against a person are those of all sets, less those that hold the person.
        own[:, _AGAINST:] = np.maximum(totals.take(drafts, axis=0) - own[:, _AGAINST:], 0)
    return votes


def rule_votes(
    batches: Iterable[Windows], floor: float = 0.0
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each run: its rows of the drafts, everyone in its sets, and drafts × those people.

    The votes follow the plain rule, J⁴ / √age. Those who are on a draft get none for it.
    ``floor`` is added to J⁴, so that frequent contacts get votes whatever the draft.
    """
    for windows in batches:
        shared = _shared(_listed(windows))
        given, sizes = _sizes(windows)
        overlap = (shared + 1) / (given + sizes - shared)
        # In double precision, as the order of a sum differs with the run and ties must stay ties.
        weights = (_fourth_power(overlap) + floor) * windows.faded()[SLOW].astype(np.float64)
        draft_starts = windows.runs.searchsorted(np.arange(windows.runs[-1] + 2)).tolist()
        set_starts = windows.set_starts.tolist()
        for run in np.flatnonzero(np.diff(set_starts)).tolist():
            first, end = draft_starts[run : run + 2]
            drafts = windows.drafts.sliced(slice(first, end))
            sets = windows.sets.sliced(slice(*set_starts[run : run + 2]))
            own = weights[windows.match_starts[first] : windows.match_starts[end]]
            rows = slice(windows.rows.start + first, windows.rows.start + end)
            yield rows, *_votes_by_person(drafts, sets, own.reshape(len(drafts), -1))


def _votes_by_person(
    drafts: Block, sets: Block, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Everyone in the sets, sorted, and their votes. ``weights`` is drafts × sets."""
    people, columns = np.unique(sets.recipients, return_inverse=True)
    entries = np.ones(len(columns)), columns, sets.starts
    members = sparse.csc_array(entries, shape=(len(people), len(sets)))
    votes = np.ascontiguousarray((members @ weights.T).T, np.float32)
    listed = arrays.find(people, drafts.recipients)
    votes[drafts.rows[listed >= 0], listed[listed >= 0]] = 0
    votes[:, people.searchsorted(drafts.senders[0])] = 0
    return people, votes


def _kernels(
    windows: Windows, shared: np.ndarray, leave_out: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Matches × kernels; and by draft, the sums of the _TOTALLED ones over all its matches."""
    given, sizes = _sizes(windows)
    kernels = _resembling(windows.faded(), shared, given - leave_out, sizes, leave_out)
    totalled = np.pad(kernels.take(_TOTALLED, axis=0), [(0, 0), (0, 1)])  # for an empty last window
    totals = np.add.reduceat(totalled, windows.match_starts[:-1], axis=1) * (windows.widths > 0)
    return np.ascontiguousarray(kernels.T), np.ascontiguousarray(totals.T)


def _resembling(
    faded: np.ndarray, shared: np.ndarray, given: np.ndarray, sizes: np.ndarray, leave_out: bool
) -> np.ndarray:
    """Kernels × matches: each fade, times a measure of how the set resembles the draft."""
    union = given + sizes - shared
    # For a set that holds the person: its overlap with the draft and that person.
    overlap = (shared + 1) / (union + 1) if leave_out else (shared + 2) / union
    np.minimum(overlap, 1, out=overlap)
    alike = _fourth_power(overlap)
    # For a set without the person: its overlap with the draft as it is.
    overlap_without = np.minimum((shared + 1) / union, 1)
    alike_without = _fourth_power(overlap_without)

    kernels = np.empty((_KERNELS, len(shared)), np.float32)
    kernels[: Vote.SHARED] = faded
    for vote, fade, resemblance in (
        (Vote.SHARED, SLOW, (shared - leave_out) / np.maximum(given, 1)),
        (Vote.ALIKE, SLOW, alike),
        (Vote.ALIKE_SENT, SENT_SLOW, alike),
        (Vote.CLOSE_FAST, FAST, _fourth_power(np.maximum(alike, 0.01))),
        (Vote.SAME, SLOW, overlap == 1),
        (Vote.AGAINST_ALIKE, SLOW, alike_without),
        (Vote.AGAINST_CLOSE_FAST, FAST, _fourth_power(np.maximum(alike_without, 0.01))),
        (Vote.AGAINST_SAME, SLOW, overlap_without == 1),
    ):
        np.multiply(faded[fade], resemblance, out=kernels[vote])
    round_exactly(kernels[Vote.SHARED :])
    return kernels


def _listed(windows: Windows) -> sparse.csr_array:
    """The presence of the drafts' own recipients."""
    return windows.presence(windows.drafts.rows, windows.drafts.recipients)


def _shared(listed: sparse.csr_array) -> np.ndarray:
    """By match: how many of the draft's recipients are in the set."""
    return listed.T @ np.ones(listed.shape[0], np.float32)


def _sizes(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """By match: the draft's recipients, and the set's members."""
    given = windows.drafts.sizes.astype(np.float32).repeat(windows.widths)
    return given, windows.sets.sizes.astype(np.float32).take(windows.match_sets)


def _fourth_power(values: np.ndarray) -> np.ndarray:
    return np.square(np.square(values))


# Who is usually on mail with a draft's recipients, whoever writes it.
#
# This speaks for a sender whose own mailbox says little, such as one who has not written for
# months.

ASKED = 4  # of a draft's recipients: those with the least mail, whose co-recipients say the most
LATEST = 64  # stored messages of each
MOST_PARTICIPANTS = 50  # a larger message says little about any two people in it
_SMOOTHING = 0.3  # a weight that goes to nobody, so that one message proves little
_DRAFTS_AT_ONCE = 1024


def co_recipients(stored: History, drafts: Block) -> sparse.csr_array:
    """Drafts × people: the mean share of the asked recipients' latest mail that the person is on.

    A recipient is not their own co-recipient, so each is judged as if not yet added.
    """
    chunks = [_of_chunk(stored, chunk) for _, chunk in drafts.chunks(_DRAFTS_AT_ONCE)]
    return sparse.vstack(chunks, format="csr")


def shares_of(stored: History, drafts: Block, rows: np.ndarray, people: np.ndarray) -> np.ndarray:
    """``co_recipients`` for pairs of a draft and a person, who may be a newcomer."""
    shares, known = np.zeros(len(rows), np.float32), np.flatnonzero(people < stored.people)
    if len(known):
        chosen, places = np.unique(rows[known], return_inverse=True)
        shares[known] = np.ravel(co_recipients(stored, drafts.take(chosen))[places, people[known]])
    return shares


def _of_chunk(stored: History, drafts: Block) -> sparse.csr_array:
    starts, ends = stored.bounds(drafts.recipients)
    has_mail = np.flatnonzero(ends > starts)
    rows, people = drafts.rows[has_mail], drafts.recipients[has_mail]
    order = np.lexsort((people, (ends - starts)[has_mail], rows))
    listed = np.bincount(rows, minlength=len(drafts))
    counts = np.minimum(listed, ASKED)
    asked = people[order[positions(running_sums(listed, np.int64)[:-1], counts)]]

    distinct, columns = np.unique(asked, return_inverse=True)
    asking = Block.from_sizes(drafts.senders, counts, columns)
    shares = _shares_by_recipient(stored, distinct)
    table = asking.recipient_matrix(len(distinct), np.float32) @ shares
    sums, asked_keys = table.tocoo(), np.sort(arrays.pair_keys(asking.rows, asked))
    was_asked = arrays.find(asked_keys, arrays.pair_keys(sums.row, sums.col)) >= 0
    table.data /= counts[sums.row] - was_asked
    return table


def _shares_by_recipient(stored: History, people: np.ndarray) -> sparse.csr_array:
    """These people × everyone else: the share of their latest mail, the newer counting more."""
    starts, ends = stored.bounds(people)
    lengths = np.minimum(ends - starts, LATEST)
    owners, latest = arrays.spans(ends - lengths, lengths)
    rows = stored.rows[latest]
    weights = np.sqrt(stored.messages.weights[rows] / np.sqrt(ends[owners] - latest))
    weights /= np.bincount(owners, weights)[owners] + _SMOOTHING
    weights = weights.astype(np.float32)
    round_exactly(weights)

    is_small = stored.participants.sizes_of(rows) <= MOST_PARTICIPANTS
    sets, owners = stored.participants.take(rows[is_small]), owners[is_small]
    members = sets.recipient_matrix(stored.people, np.float32)
    members.data[sets.recipients == people[owners].repeat(sets.sizes)] = 0
    entries = weights[is_small], (owners, np.arange(len(owners)))
    return sparse.csr_array(entries, shape=(len(people), len(owners))) @ members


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


def suggestion_text(
    votes: np.ndarray, is_co_recipient: bool, given: Sequence[str], role: int, lift: float
) -> str:
    """For one suggested person, whom ``role`` writes to at ``lift`` times the usual rate."""
    both, reasons = votes.sum(axis=0), []
    if given and both[Vote.SHARED]:
        some = "just these people" if both[Vote.SAME] else "some of these people"
        reasons.append(f"on earlier messages with {given[0] if len(given) == 1 else some}")
    elif is_co_recipient:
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
