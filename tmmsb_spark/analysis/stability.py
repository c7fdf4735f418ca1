"""How far a model would change if the same people had written other mail.

Each stored pair count is drawn again from a Poisson law, and the groups are found anew. That needs
neither Spark nor the log, so it serves every stored model.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import LARGEST_CONVERSATION
from tmmsb_spark.inference.pairs import in_threads, one_blas_thread, threads_for
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.refit import Refits, check_pairs
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.storage.model_folder import StoredModel

logger = logging.getLogger(__name__)

REFITS = 10
FIRM = 0.8  # the least stability of a person or a group that is called firm


def refits(model: StoredModel) -> Iterator[StoredModel]:
    """Copies of the model whose active people have the memberships of one refit each."""
    check_pairs(sum(len(senders) for senders, _, _ in model.pair_counts()))
    logger.info(f"Checking which findings hold, by {REFITS} refits")
    rows, k = np.flatnonzero(model.active), model.parameters.k
    expected = _weighted_pairs(model)[rows][:, rows]
    if k == 1 or len(rows) < k or expected.sum() < ENOUGH_MAIL:  # there is nothing to group anew
        yield from [model] * REFITS
        return
    main = sparse.eye_array(k, format="csr")[model.parameters.groups[rows]]
    redrawn, threads = Refits(expected, k).redrawn, threads_for(expected.nnz, len(rows) * k)
    with one_blas_thread():
        for number, refit in enumerate(in_threads(redrawn, range(REFITS), threads), 1):
            logger.info(f"Made refit {number} of {REFITS}")
            shares = refit.matched_to(main).membership
            yield replace(model, parameters=_with_rows(model.parameters, rows, shares))


def _weighted_pairs(model: StoredModel) -> sparse.csr_array:
    """Broadcasts weigh less, as in the fit. A pair's messages are taken to be of one size."""
    deliveries = model.pair_matrix().astype(float)
    damped = model.pair_matrix(table="conversations") * deliveries
    damped.data = np.sqrt(LARGEST_CONVERSATION * damped.data)
    return deliveries.minimum(damped)


def _with_rows(parameters: Parameters, rows: np.ndarray, shares: np.ndarray) -> Parameters:
    membership = parameters.membership.copy()
    membership[rows] = shares
    # The spread of the refits takes the place of standard errors.
    errors = np.broadcast_to(0.0, membership.shape)
    return replace(parameters, membership=membership, membership_sd=errors)
