"""The tables that name people: who they are, whom they work with, and what relies on them."""

import numpy as np
import pandas as pd
from scipy import sparse

from tmmsb_spark.analysis.directory import Directory
from tmmsb_spark.analysis.key_people import weighty_links
from tmmsb_spark.analysis.memberships import TRACE_SHARE
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.inference.pairs import masked
from tmmsb_spark.storage.model_folder import StoredModel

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
