"""The people behind the page's search box, and all that the view of one of them shows."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jinja2.utils import htmlsafe_json_dumps

from tmmsb_spark.analysis.tables import Tables
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.inference.activity import ENOUGH_MAIL

MOST_PEOPLE = 20_000
_LONGEST_TEXT = 320


class Entry(NamedTuple):
    """page.js reads these fields by position. Shares are in per cent."""

    address: str
    row: int  # in the table "people"
    name: str  # empty where the directory has none, like the department
    department: str
    sent: int
    received: int
    status: int  # a position in page.js's STATUS
    stability: int
    shares: list[list[int]]  # group, share
    colleagues: list[list[int]]  # group, their row, messages
    reliance: list[list[int]]  # group, other group, share


def searchable(tables: Tables) -> list[Entry]:
    """The active staff, then everyone else; the busiest first."""
    people = tables["people"]
    rows = np.lexsort((-(people["sent"] + people["received"]), ~people["active"]))[:MOST_PEOPLE]
    row_of = pd.Index(people["person"]).get_indexer

    def by_person(name: str, values: Callable[[pd.DataFrame], list]) -> dict[int, list[list[int]]]:
        table, found = tables[name], defaultdict(list)
        table = table[table["person"].isin(people["person"].iloc[rows])]
        numbers = np.rint(np.column_stack([table["group"], *values(table)])).astype(int).tolist()
        for row, own in zip(row_of(table["person"]).tolist(), numbers, strict=True):
            found[row].append(own)
        return found

    shares = by_person("memberships", lambda own: [100 * own["membership"]])
    colleagues = by_person("colleagues", lambda own: [row_of(own["colleague"]), own["messages"]])
    reliance = by_person("reliance", lambda own: [own["other_group"], 100 * own["share"]])
    status = np.select([people["active"], people["automated"], people["internal"]], [0, 1, 2], 3)
    has_groups = people["active"] | (status == 3) & (people.eval("sent + received") >= ENOUGH_MAIL)
    listed = people.assign(status=status, has_groups=has_groups).fillna({"stability": 0})
    return [
        Entry(
            address=safe_label(person["person"], _LONGEST_TEXT),
            row=row,
            name=safe_label(person["name"], _LONGEST_TEXT),
            department=safe_label(person["department"], _LONGEST_TEXT),
            sent=person["sent"],
            received=person["received"],
            status=person["status"],
            stability=round(100 * person["stability"]),
            shares=shares[row] if person["has_groups"] else [],
            colleagues=colleagues[row],
            reliance=reliance[row],
        )
        for row, person in listed.iloc[rows].to_dict("index").items()
    ]


def as_many_as_fit(people: list[Entry], room: int) -> list[Entry]:
    """The first of them that take ``room`` bytes of the page."""
    sizes = [len(htmlsafe_json_dumps(person, separators=(",", ":"))) + 1 for person in people]
    return people[: np.searchsorted(np.cumsum(sizes), room, side="right")]
