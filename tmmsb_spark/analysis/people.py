"""The people whom links rest on, and the tables that name people and whom they work with."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from tmmsb_spark.analysis.directory import Directory
from tmmsb_spark.analysis.memberships import TRACE_SHARE, least_share
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.inference.block import rows_by_value
from tmmsb_spark.inference.pairs import masked
from tmmsb_spark.storage.model_folder import StoredModel

_FEWEST_MEMBERS = 5  # in a smaller group, everything rests on one or two people
_LEAST_LINK = 0.02  # of the messages of the group that has fewer
_MOST_OF_IT = 2 / 3
_LEAST_EITHER_WAY = 0.1  # whoever only sends, or only receives, joins nothing


@dataclass(frozen=True)
class KeyPeople:
    groups: tuple[int, int]
    people: list[int]
    messages: float  # between the two groups, in both directions
    share: float  # of them that these people sent or received


def weighty_links(traffic: Traffic) -> np.ndarray:
    """Groups × groups: the links that are a notable part of the quieter side's mail."""
    links = traffic.between + traffic.between.T
    mail, is_large = links.sum(axis=1), traffic.members >= _FEWEST_MEMBERS
    matters = links >= np.maximum(_LEAST_LINK * np.minimum.outer(mail, mail), 1)
    return matters & np.outer(is_large, is_large) & ~np.eye(len(links), dtype=bool)


def key_people(model: StoredModel, traffic: Traffic) -> list[KeyPeople]:
    """Those of the busiest link first."""
    main, k = traffic.main, model.parameters.k
    links = traffic.between + traffic.between.T
    is_tested = np.triu(weighty_links(traffic))
    is_candidate = is_tested & (_most_by_two(traffic) > _MOST_OF_IT * links)
    if not is_candidate.any():
        return []

    is_wanted = np.pad(is_candidate | is_candidate.T, (0, 1))  # group -1 is the added one
    pairs = model.pair_matrix(lambda a, b: is_wanted[main[a], main[b]], "conversations").tocoo()
    ends = np.column_stack([pairs.row, pairs.col])
    link = main[ends].min(axis=1) * k + main[ends].max(axis=1)
    part_of_group = traffic.messages / np.maximum(links.sum(axis=1)[main], 1)
    found = [
        _carriers(divmod(number, k), ends[rows], pairs.data[rows], part_of_group, is_tested.sum())
        for number, rows in rows_by_value(link)
    ]
    return sorted(filter(None, found), key=lambda carriers: -carriers.messages)


def _most_by_two(traffic: Traffic) -> np.ndarray:
    """Groups × groups: the messages of the two busiest people in a link, at most."""
    k, main = len(traffic.between), traffic.main
    top_two = np.zeros((2, k, k))
    for group in range(k):
        link_mail = traffic.to_groups[main == group] + traffic.from_groups[main == group]
        largest = np.partition(link_mail, -2, axis=0)[-2:] if len(link_mail) > 2 else link_mail
        top_two[: len(largest), group] = largest
    either_side = np.concatenate([top_two, top_two.transpose(0, 2, 1)])
    return np.sort(either_side, axis=0)[-2:].sum(axis=0)


def _carriers(
    groups: tuple[int, int],
    ends: np.ndarray,
    counts: np.ndarray,
    part_of_group: np.ndarray,
    candidates: int,
) -> KeyPeople | None:
    """Take the person with the most of the link, then the one with the most of what is left."""
    # Replies and threads repeat a pair, so c messages count as √c observations.
    observations = np.minimum(counts, np.sqrt(counts)).sum()
    people: list[int] = []
    left = counts.astype(np.float64)
    for _ in range(2):
        people.append(int(np.bincount(ends.ravel(), left.repeat(2)).argmax()))
        sent, received = counts @ (ends == people[-1])
        if min(sent, received) < _LEAST_EITHER_WAY * (sent + received):
            break
        left[(ends == people[-1]).any(axis=1)] = 0
        share = 1 - left.sum() / counts.sum()
        least = float(least_share(share, observations, candidates))
        # Someone who has most of their group's mail has most of each link too.
        if least > max(_MOST_OF_IT, part_of_group[people].sum()):
            return KeyPeople(groups, people, float(counts.sum()), float(share))
        if not left.any():
            break
    return None


_LEAST_MEMBERSHIP = 0.05
_MOST_COLLEAGUES = 3  # in each of a person's groups
_PEOPLE_AT_ONCE = 20_000
_LEAST_RELIANCE = 0.25  # of a link's messages
_FEWEST_MESSAGES = 20  # of a link; anyone may have a quarter of fewer


def people_table(model: StoredModel, directory: Directory | None) -> pd.DataFrame:
    columns = {
        "person": model.people.to_pylist(),
        "name": directory.names if directory else "",
        "department": directory.departments if directory else "",
        "in_directory": directory.matched if directory else False,
        "internal": model.internal,
        "active": model.active,
        "automated": model.automated,
        "group": model.parameters.groups,
    }
    return pd.DataFrame(columns)


def memberships_table(model: StoredModel) -> pd.DataFrame:
    """Each person's largest share comes first."""
    membership = model.parameters.membership
    rows, groups = np.nonzero(membership >= _LEAST_MEMBERSHIP)
    columns = {
        "person": rows,
        "group": groups,
        "membership": membership[rows, groups].round(4),
        "membership_sd": model.membership_sd[rows, groups].round(4),
    }
    return _ranked(columns, "membership")


def colleagues_table(model: StoredModel, main: np.ndarray, sent: sparse.csr_array) -> pd.DataFrame:
    """In each group of an active person, the members with whom they exchange the most messages."""
    received, parts = sent.T.tocsr(), []
    for first in range(0, len(main), _PEOPLE_AT_ONCE):
        rows = slice(first, first + _PEOPLE_AT_ONCE)
        both_ways = sent[rows] + received[rows]
        pairs = masked(both_ways, both_ways.data >= 1).tocoo()
        people, groups = first + pairs.row, main[pairs.col]
        shares = model.parameters.membership[people, groups]
        is_own = (shares >= TRACE_SHARE) | (main[people] == groups)
        columns = {
            "person": people[is_own],
            "group": groups[is_own],
            "colleague": pairs.col[is_own],
            "messages": pairs.data[is_own].round(1),
        }
        ranked = _ranked(columns, "messages")
        parts.append(ranked.groupby(["person", "group"]).head(_MOST_COLLEAGUES))
    return pd.concat(parts)


def reliance_table(model: StoredModel, traffic: Traffic) -> pd.DataFrame:
    """The links from a person's main group to another that they are on a large share of."""
    rows = np.flatnonzero(model.active)
    own = model.parameters.groups[rows]
    links = traffic.between + traffic.between.T
    counted = np.where(weighty_links(traffic) & (links >= _FEWEST_MESSAGES), links, np.inf)
    shares = (traffic.to_groups[rows] + traffic.from_groups[rows]) / counted[own]
    places, others = np.nonzero(shares >= _LEAST_RELIANCE)
    columns = {
        "person": rows[places],
        "group": own[places],
        "other_group": others,
        "share": shares[places, others].round(4),
    }
    return _ranked(columns, "share")


def _ranked(columns: dict[str, np.ndarray], amount: str) -> pd.DataFrame:
    return pd.DataFrame(columns).sort_values(["person", amount], ascending=[True, False])
