"""Who wrote to whom, from a model's pair counts, and how much mail the model expects."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse

from tmmsb_spark.analysis.disclosure import with_complements
from tmmsb_spark.analysis.memberships import main_groups
from tmmsb_spark.inference.dirichlet import TINY
from tmmsb_spark.inference.parameters import Parameters, delivery_chance
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.storage.model_folder import StoredModel

_MOST_BANDS = 400
_DOMINANT = 2 / 3  # with more of a cell than this, one person is what it shows


class Bands:
    """Some people, in the ``order`` of their main groups and busiest first, cut into bands."""

    def __init__(self, model: StoredModel, order: np.ndarray, rows: np.ndarray) -> None:
        self.order = order
        main = np.argsort(order)[model.parameters.groups[rows]]
        self.width = max(ceil(len(rows) / _MOST_BANDS), 1)  # people in each band but the last
        places = np.full(len(model.people), -1)
        places[rows] = np.argsort(np.lexsort((-(model.sent + model.received)[rows], main)))
        self.of_person = places // self.width  # -1 for someone who is left out
        counts = np.bincount(main, minlength=model.parameters.k)
        self.edges = np.append(0, counts.cumsum()) / self.width  # of the groups, counted in bands

    def __len__(self) -> int:
        return int(self.of_person.max()) + 1

    def observed(self, model: StoredModel) -> np.ndarray:
        """Deliveries from each band to each other."""
        return model.pairs_by(self.of_person, self.of_person, (len(self), len(self))).toarray()


class Traffic:
    """Mail among the active staff, each counted in their main group."""

    def __init__(self, model: StoredModel, table: str = "conversations") -> None:
        """In messages, each shared among its recipients; or in threads, from "openings"."""
        self.main, k = main_groups(model), model.parameters.k
        self.members = np.bincount(self.main + 1, minlength=k + 1)[1:]
        # By person: to each group, and from each. The first column takes all who are in no group.
        outgoing, incoming = np.zeros((2, len(self.main), k + 1), np.float32)
        columns = (self.main + 1).astype(np.int16)
        self.to_anyone = np.zeros(len(self.main))  # whether to active staff or not
        for senders, recipients, counts in model.pair_counts(table):
            np.add.at(self.to_anyone, senders, counts.astype(float))
            counts, width = counts.astype(np.float32), np.int64(k + 1)
            np.add.at(outgoing.ravel(), senders * width + columns.take(recipients), counts)
            np.add.at(incoming.ravel(), recipients * width + columns.take(senders), counts)
        outgoing[self.main < 0] = incoming[self.main < 0] = 0
        self.to_groups, self.from_groups = outgoing[:, 1:], incoming[:, 1:]
        self.between = self._by_group(self.to_groups, partial(np.sum, dtype=float))  # from × to
        self.messages = self.to_groups.sum(axis=1) + self.from_groups.sum(axis=1)  # by person

    def _by_group(self, mail: np.ndarray, combine: Callable[..., np.ndarray]) -> np.ndarray:
        """Groups × groups: the rows of each group's members, combined."""
        groups = range(len(self.members))
        return np.array([combine(mail[self.main == group], axis=0) for group in groups])

    @cached_property
    def people_between(self) -> tuple[np.ndarray, np.ndarray]:
        """The senders behind each entry of ``between``, and the recipients."""
        senders = self._by_group(self.to_groups, np.count_nonzero)
        return senders, self._by_group(self.from_groups, np.count_nonzero).T

    def rests_on(self, fewest: int) -> np.ndarray:
        """The cells of ``between`` with this many senders and recipients, and no dominant one."""
        if not fewest:
            return np.ones(self.between.shape, bool)
        most_sent = self._by_group(self.to_groups, partial(np.max, initial=0))
        most_received = self._by_group(self.from_groups, partial(np.max, initial=0)).T
        is_dominated = np.maximum(most_sent, most_received) > _DOMINANT * self.between
        return (np.minimum(*self.people_between) >= fewest) & ~is_dominated

    def shown(self, fewest: int, is_cell: np.ndarray) -> np.ndarray:
        """Which of these cells of ``between`` may be shown beside their rows' and columns' totals.

        Each rests on ``fewest`` senders and recipients. So does what is left of a row or a column.
        """
        if not fewest:
            return is_cell
        is_blank, (senders, recipients) = is_cell & ~self.rests_on(fewest), self.people_between
        for group in range(len(is_cell)):
            members = self.main == group
            row: Any = np.s_[group, :]
            column: Any = np.s_[:, group]
            for line, own_mail, other_side in [
                (row, self.to_groups[members], recipients),
                (column, self.from_groups[members], senders),
            ]:
                blank, visible = is_blank[line], is_cell[line] & ~is_blank[line]
                own_people = own_mail[:, blank].any(axis=1).sum()
                if 0 < min(own_people, other_side[line][blank].sum()) < fewest and visible.any():
                    smallest = np.where(visible, self.between[line], np.inf).argmin()
                    is_blank[line][smallest] = True
        return is_cell & ~with_complements(self.between, is_blank, is_cell)


_NUMBERS_AT_ONCE = 2_000_000


def weighted_B(parameters: Parameters) -> np.ndarray:
    """The recipients expected in group l for a message sent from group k.

    In the paper's variant that is B with each column times its group's expected size. The other
    variant also allows for popularity, and for every message having a recipient.
    """
    B, variant = parameters.B, VARIANTS[parameters.variant]
    if not variant.takes_sizes_as_given:
        return B * parameters.membership.sum(axis=0)
    rates = -variant.miss(np.eye(parameters.k), np.ones(parameters.k), B).T
    exposure, empty = np.zeros_like(B), np.zeros(parameters.k)
    for _, membership, popularity in _ranges(parameters):
        miss = variant.miss(membership, popularity, B)
        # A person's chance of receiving is shared among their groups as their rate is.
        exposure += (np.expm1(miss) / miss).T @ (popularity[:, None] * membership)
        empty += miss.sum(axis=0)
    return rates * exposure / np.maximum(-np.expm1(empty), TINY)[:, None]


def predicted_counts(
    parameters: Parameters, sent: np.ndarray, bands: np.ndarray, size: int
) -> np.ndarray:
    """Messages sent × P(j receives, given i sends), summed within each two of ``size`` bands.

    People in band -1 are left out.
    """
    B, variant = parameters.B, VARIANTS[parameters.variant]
    empty = sum(variant.miss(m, p, B).sum(axis=0) for _, m, p in _ranges(parameters))
    sending, receiving = np.zeros((2, size, parameters.k))
    to_self = np.zeros(size)
    for rows, membership, popularity in _ranges(parameters):
        roles = sent[rows, None] * membership
        if variant.takes_sizes_as_given:
            roles /= delivery_chance(membership, empty - variant.miss(membership, popularity, B))
        chance = variant.probability(membership, popularity, B)
        (kept,) = np.nonzero(bands[rows] >= 0)
        entries = np.ones(len(kept)), (bands[rows][kept], kept)
        in_band = sparse.csr_array(entries, (size, len(membership)))
        sending += in_band @ roles
        receiving += in_band @ chance
        to_self += in_band @ (roles * chance).sum(axis=1)
    return np.maximum(sending @ receiving.T - np.diag(to_self), 0)


def _ranges(parameters: Parameters) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    step = _NUMBERS_AT_ONCE // parameters.k
    for start in range(0, len(parameters.membership), step):
        rows = slice(start, start + step)
        yield rows, parameters.membership[rows], parameters.popularity[rows]
