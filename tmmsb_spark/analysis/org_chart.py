"""Where the groups differ from the departments. docs/report.md gives each rule in words.

A fit with too many groups cuts a department at random, and one with too few joins strangers. So
a finding needs both people who are clearly in their groups, and mail that bears it out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from tmmsb_spark.analysis.directory import Attribute
from tmmsb_spark.analysis.disclosure import rounded
from tmmsb_spark.analysis.memberships import (
    MEMBER_SHARE,
    clear_groups,
    largest_first,
    risk_among,
)
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.storage.model_folder import StoredModel

_FEWEST, _LEAST_SHARE = 3, 0.2  # people who make a real part of a department or a group
_ONE_TEAM = 2 / 3  # parts that mix more work as one, and parts that mix less are apart
_MOSTLY = 2 / 3


@dataclass(frozen=True)
class Composite:
    """A department made of several groups, or a group made of several departments."""

    whole: int
    parts: list[tuple[int, int]]  # each part and its people, largest first


@dataclass(frozen=True)
class Elsewhere:
    """Someone who is clearly in a group of other departments than their own."""

    person: int
    department: int
    group: int


class OrgChart:
    """Groups against departments or teams. Head counts are rounded to multiples of ``fewest``."""

    def __init__(
        self, model: StoredModel, department: Attribute, traffic: Traffic, fewest: int = 0
    ) -> None:
        self._model, self._department, self._traffic = model, department, traffic
        k = model.parameters.k
        self._group_of = np.where(department.of_person >= 0, clear_groups(model), -1)
        self._department_of = np.where(self._group_of >= 0, department.of_person, -1)
        # Groups × departments: everyone, and those who are clearly in their group.
        self._counts = rounded(department.by_group(traffic.main, k), fewest)
        self._clear = department.by_group(self._group_of, k)

    def split(self) -> list[Composite]:
        ends = self._department_of, self._group_of
        return _composites(self._model, *ends, self._clear.T, self._counts.T, are_apart=True)

    def cross_cutting(self) -> list[Composite]:
        ends = self._group_of, self._department_of
        return _composites(self._model, *ends, self._clear, self._counts, are_apart=False)

    def elsewhere(self) -> list[Elsewhere]:
        return _elsewhere(self._model, self._department, self._clear, self._traffic)


def mixing(
    model: StoredModel, whole_of: np.ndarray, part_of: np.ndarray, wholes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each whole: its mixing, the standard error, and the senders that they rest on.

    Mixing is the messages between the parts of a whole, over those expected if its people wrote
    to each other in proportion to the mail that each receives from staff. The error is that of a
    ratio estimator, with each sender as one cluster. People in the whole -1 are left out.
    """
    sent, across, received = np.zeros((3, len(whole_of)))
    for senders, recipients, messages in model.pair_counts("conversations"):
        received += np.bincount(recipients, messages * model.internal[senders], len(sent))
        inside = messages * (whole_of[senders] == whole_of[recipients])
        crosses = part_of[senders] != part_of[recipients]
        sent += np.bincount(senders, inside, len(sent))
        across += np.bincount(senders, inside * crosses, len(sent))
    rows = np.flatnonzero(whole_of >= 0)
    whole, sent, across, received = whole_of[rows], sent[rows], across[rows], received[rows]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(whole, values, wholes)

    _, cell = np.unique(whole * (part_of.max() + 1) + part_of[rows], return_inverse=True)
    in_whole, in_part = total(received)[whole], np.bincount(cell, received)[cell]
    expected = sent * (in_whole - in_part) / np.maximum(in_whole - received, 1)
    all_expected = np.maximum(total(expected), 1e-9)
    ratio = total(across) / all_expected
    writers = total(sent > 0)
    variance = total((across - ratio[whole] * expected) ** 2) * writers / np.maximum(writers - 1, 1)
    variance = np.maximum(variance, total(across) + 1)  # no count is surer than a Poisson one
    return ratio, np.sqrt(variance) / all_expected, writers


def _composites(
    model: StoredModel,
    whole_of: np.ndarray,
    part_of: np.ndarray,
    clear: np.ndarray,
    counts: np.ndarray,
    are_apart: bool,
) -> list[Composite]:
    """``clear`` and ``counts`` are wholes × parts: the people who are clearly there, and all."""
    sizes = clear.sum(axis=1)
    outside_largest = sizes - clear.max(axis=1)
    candidates = np.flatnonzero(_is_real_part(outside_largest, sizes))
    if not len(candidates):
        return []
    ratio, error, writers = mixing(model, whole_of, part_of, len(clear))
    margin = -error * stdtrit(np.maximum(writers - 1, 1), risk_among(len(candidates)))
    holds = ratio + margin < _ONE_TEAM if are_apart else ratio - margin > _ONE_TEAM
    found = []
    for whole in largest_first(outside_largest, candidates).tolist():
        parts = [(part, int(counts[whole, part])) for part in largest_first(counts[whole]).tolist()]
        if holds[whole] and len(parts) > 1:  # an anonymous report may have blanked the others
            found.append(Composite(whole, parts))
    return found


def _elsewhere(
    model: StoredModel, department: Attribute, clear: np.ndarray, traffic: Traffic
) -> list[Elsewhere]:
    in_group, in_department = clear.sum(axis=1, keepdims=True), clear.sum(axis=0, keepdims=True)
    is_home = _is_real_part(clear, in_group) | _is_real_part(clear, in_department)
    # Only where most people are at home does it mean something not to be.
    at_home = clear * is_home
    is_orderly_group = at_home.sum(axis=1) > _MOSTLY * in_group[:, 0]
    is_orderly_department = at_home.sum(axis=0) > _MOSTLY * in_department[0]
    is_away = ~is_home & is_orderly_group[:, None] & is_orderly_department

    department_of = np.where(model.active, department.of_person, -1)
    group_of = clear_groups(model, -ndtri(risk_among((department_of >= 0).sum())))
    people = np.flatnonzero((department_of >= 0) & (group_of >= 0))
    people = people[is_away[group_of[people], department_of[people]]]
    share_at_home = (model.parameters.membership[people] * is_home.T[department_of[people]]).sum(1)
    people = people[share_at_home < MEMBER_SHARE]
    if not len(people):
        return []

    with_department = np.zeros(len(department_of))
    for senders, recipients, messages in model.pair_counts("conversations"):
        inside = messages * (department_of[senders] == department_of[recipients])
        with_department += np.bincount(senders, inside, len(department_of))
        with_department += np.bincount(recipients, inside, len(department_of))
    found = []
    for person in largest_first(traffic.messages, people).tolist():
        mail = traffic.to_groups[person] + traffic.from_groups[person]
        group, own = int(group_of[person]), with_department[person]
        if mail[group] > max(2 * own, MEMBER_SHARE * mail.sum()):
            found.append(Elsewhere(person, int(department_of[person]), group))
    return found


def _is_real_part(people: np.ndarray, among: np.ndarray) -> np.ndarray:
    return (people >= _FEWEST) & (people >= _LEAST_SHARE * among)
