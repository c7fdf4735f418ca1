"""The outside domains that the staff deal with."""

from typing import NamedTuple

import numpy as np

from tmmsb_spark.domains import domains_of
from tmmsb_spark.report.memberships import largest_first, main_groups
from tmmsb_spark.storage.model_folder import StoredModel

_MOST_DOMAINS = 5


class Dealings(NamedTuple):
    domain: str
    sent: int  # deliveries from staff to it
    received: int


class Outsiders:
    """Mail between placed staff and outsiders. Pseudonyms have no domains to list."""

    def __init__(self, model: StoredModel) -> None:
        main, k = main_groups(model), model.parameters.k
        domains = domains_of(model.people).dictionary_encode()
        names = domains.dictionary.to_pylist()
        outside = np.where(model.internal, -1, domains.indices.to_numpy())
        sent = model.pairs_by(main, outside, (k, len(names)))
        received = model.pairs_by(outside, main, (len(names), k)).T.tocsr()
        rows = ((sent[[g]].toarray()[0], received[[g]].toarray()[0]) for g in range(k))
        self.deliveries = (sent + received).sum(axis=1)  # by group
        self.by_group = [_leading(names, *row) for row in rows]
        self.overall = _leading(names, sent.sum(axis=0), received.sum(axis=0))


def _leading(names: list[str], sent: np.ndarray, received: np.ndarray) -> list[Dealings]:
    """By the product of the two directions, so that a partner comes before a newsletter."""
    weights = (sent + 1.0) * (received + 1.0)
    leading = largest_first(weights, sent + received > 0)[:_MOST_DOMAINS]
    return [Dealings(names[d], int(sent[d]), int(received[d])) for d in leading if names[d]]
