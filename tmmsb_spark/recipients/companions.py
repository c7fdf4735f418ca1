"""Who is usually on mail with a draft's recipients, whoever writes it.

This speaks for a sender whose own mailbox says little, such as one who has not written for months.
"""

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block, positions
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.history import History
from tmmsb_spark.recipients.windows import round_exactly

ASKED = 4  # of a draft's recipients: those with the least mail, whose company says the most
LATEST = 64  # stored messages of each
LARGEST_CIRCLE = 50  # a larger one says little about any two people in it
_DOUBT = 0.3  # a weight that goes to nobody, so that one message proves little
_DRAFTS_AT_ONCE = 1024


def companions(stored: History, drafts: Block) -> sparse.csr_array:
    """Drafts × people: the mean share of the asked recipients' latest mail that the person is on.

    A recipient is not their own companion, so each is judged as if not yet added.
    """
    chunks = [_of_chunk(stored, chunk) for _, chunk in drafts.chunks(_DRAFTS_AT_ONCE)]
    return sparse.vstack(chunks, format="csr")


def shares_of(stored: History, drafts: Block, rows: np.ndarray, people: np.ndarray) -> np.ndarray:
    """``companions`` for pairs of a draft and a person, who may be a newcomer."""
    shares, known = np.zeros(len(rows), np.float32), np.flatnonzero(people < stored.people)
    if len(known):
        chosen, places = np.unique(rows[known], return_inverse=True)
        shares[known] = np.ravel(companions(stored, drafts.take(chosen))[places, people[known]])
    return shares


def _of_chunk(stored: History, drafts: Block) -> sparse.csr_array:
    starts, ends = stored.bounds(drafts.recipients)
    has_mail = np.flatnonzero(ends > starts)
    rows, people = drafts.rows[has_mail], drafts.recipients[has_mail]
    order = np.lexsort((people, (ends - starts)[has_mail], rows))
    listed = np.bincount(rows, minlength=len(drafts))
    counts = np.minimum(listed, ASKED)
    asked = people[order[positions(ragged.starts_of(listed)[:-1], counts)]]

    distinct, columns = np.unique(asked, return_inverse=True)
    asking = Block.from_sizes(drafts.senders, counts, columns)
    table = asking.recipient_matrix(len(distinct), np.float32) @ _company(stored, distinct)
    sums, asked_keys = table.tocoo(), np.sort(ragged.pair_keys(asking.rows, asked))
    was_asked = ragged.find(asked_keys, ragged.pair_keys(sums.row, sums.col)) >= 0
    table.data /= counts[sums.row] - was_asked
    return table


def _company(stored: History, people: np.ndarray) -> sparse.csr_array:
    """These people × everyone else: the share of their latest mail, the newer counting more."""
    starts, ends = stored.bounds(people)
    lengths = np.minimum(ends - starts, LATEST)
    owners, latest = ragged.spans(ends - lengths, lengths)
    rows = stored.rows[latest]
    weights = np.sqrt(stored.messages.weights[rows] / np.sqrt(ends[owners] - latest))
    weights /= np.bincount(owners, weights)[owners] + _DOUBT
    weights = weights.astype(np.float32)
    round_exactly(weights)

    is_small = stored.circles.sizes_of(rows) <= LARGEST_CIRCLE
    circles, owners = stored.circles.take(rows[is_small]), owners[is_small]
    members = circles.recipient_matrix(stored.people, np.float32)
    members.data[circles.recipients == people[owners].repeat(circles.sizes)] = 0
    entries = weights[is_small], (owners, np.arange(len(owners)))
    return sparse.csr_array(entries, shape=(len(people), len(owners))) @ members
