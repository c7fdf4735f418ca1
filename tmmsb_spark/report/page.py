"""A model as one HTML page, and its figures as files."""

import base64
import hashlib
import logging
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from textwrap import wrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2.utils import htmlsafe_json_dumps
from matplotlib.figure import Figure

from tmmsb_spark.analysis.coverage import several_addresses
from tmmsb_spark.analysis.disclosure import rounded
from tmmsb_spark.analysis.findings import LEAST_SUPPORT, Group, Person
from tmmsb_spark.analysis.memberships import MEMBER_SHARE, largest_first
from tmmsb_spark.analysis.names import labels_of
from tmmsb_spark.analysis.stability import FIRM, REFITS
from tmmsb_spark.analysis.tables import Analysis, Tables
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.analysis.traffic import Bands, predicted_counts
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.people.domains import domains_of
from tmmsb_spark.people.pseudonyms import key_id_of
from tmmsb_spark.readers.files.small_tables import File
from tmmsb_spark.readers.records import REASONS
from tmmsb_spark.report import plots
from tmmsb_spark.report.maps import MOST_CIRCLES, map_of
from tmmsb_spark.report.plots import SHADES, Matrix, heat_maps, messages_between
from tmmsb_spark.report.style import (
    DARK_SHADE,
    SHADE_COLOURS,
    asset,
    environment,
    group_colour,
    png,
    with_palette,
)
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.storage.output import Output, OutputKind

logger = logging.getLogger(__name__)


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


TITLE = "Who works with whom"
MOST_BYTES = 4_500_000  # the search takes what the rest of the page leaves of this
MOST_LISTED = 1000  # rows in one list of the page
_LEADERS = 6
_REPORT = OutputKind("a report", '<meta name="generator" content="tmmsb-spark', is_file=True)
_FIGURES = OutputKind("a folder of a report's figures", "weighted-B.png")
_CRITERIA = {
    "bic": "BIC",
    "heldout": "Held-out log-likelihood",
    "pairs": "Likelihood of hidden pairs",
}

Pictures = dict[str, Callable[[], bytes]]  # PNG files, each drawn when it is first asked for


def report_outputs(
    output: str | Location, figures: File | None, overwrite: bool, inputs: Sequence[str]
) -> tuple[Output, Output | None]:
    """The places of the page and of its figures, checked."""
    page = Output(output, _REPORT, overwrite)
    if figures is None:
        return page, None
    folder = Output(os.fspath(figures), _FIGURES, overwrite, inputs)
    ours, theirs = f"{page.location.uri}/", f"{folder.location.uri}/"
    if ours.startswith(theirs) or theirs.startswith(ours):
        raise InputError(
            f"{folder.location}: the figures need a folder of their own, apart from the page "
            f"{page.location}. Choose another --figures."
        )
    return page, folder


def write_report(
    model: StoredModel,
    analysis: Analysis,
    outputs: tuple[Output, Output | None],
    title: str = TITLE,
) -> None:
    """Write the page, and perhaps its figures, to the places that ``report_outputs`` gave."""
    logger.info("Writing the report")
    page, folder = outputs
    matrices = heat_maps(model, analysis)
    pictures = _pictures(model, analysis, matrices)
    html = _render(model, analysis, matrices, pictures, title)
    with page.staged() as file:
        file.write_bytes(html.encode())
        if folder is not None:
            with folder.staged() as staging:
                for name, picture in pictures.items():
                    (staging / f"{name}.png").write_bytes(picture())


def _pictures(model: StoredModel, analysis: Analysis, matrices: dict[str, Matrix]) -> Pictures:
    k, groups = model.parameters.k, analysis.tables["groups"].set_index("group")
    names = groups["name"].reindex(range(k), fill_value="").tolist()
    makers: dict[str, Callable[[], Figure]] = {}
    for name, matrix in matrices.items():
        makers[name] = partial(plots.heat_map, matrix, names)
    opened = messages_between(analysis.tables["links"], k, "opened")
    if analysis.has_groups and opened.sum() - opened.trace() >= 1:
        makers["direction"] = partial(plots.direction, opened, analysis.findings, names)
    if not analysis.fewest and model.active.any():  # a row of these may be one person
        order = groups.sort_values(["division", "members"], ascending=[True, False]).index
        bands = Bands(model, order.to_numpy(), np.flatnonzero(model.active))
        observed = bands.observed(model)
        predicted = predicted_counts(model.parameters, model.sent, bands.of_person, len(bands))
        makers["predicted"] = partial(plots.frequencies, predicted, observed, bands, "Predicted")
        makers["observed"] = partial(plots.frequencies, observed, observed, bands, "Observed")
        if bands.width == 1:
            makers["adjacency"] = partial(plots.adjacency, observed, bands)
    if objective := model.info["objective"]:
        makers["convergence"] = partial(plots.convergence, objective)
    scores = model.info.get("selection", {}).get("scores", [])
    for criterion, title in _CRITERIA.items():
        if any(score.get(criterion) is not None for score in scores):
            makers[f"k-{criterion}"] = partial(plots.choice, scores, criterion, title, k)
    return {name: cache(partial(png, draw)) for name, draw in makers.items()}


def _render(
    model: StoredModel,
    analysis: Analysis,
    matrices: dict[str, Matrix],
    pictures: Pictures,
    title: str,
) -> str:
    pages, script = environment(), asset("page.js")
    pages.filters.update(
        heads=partial(_heads, fewest=analysis.fewest), largest_first=largest_first, wrap=_wrap
    )
    pages.tests.update(
        group=lambda part: isinstance(part, Group), person=lambda part: isinstance(part, Person)
    )
    # Globals, so that the macros see them too.
    pages.globals.update(_about_the_log(model, analysis) | _about_groups(model, analysis))
    pages.globals.update(
        title=title,
        named=None if analysis.fewest else _about_people(model, analysis),
        matrices=matrices,
        figures=pictures,
        image=cache(lambda name: base64.b64encode(with_palette(pictures[name]())).decode()),
        criteria={key: name for key, name in _CRITERIA.items() if f"k-{key}" in pictures},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        colour=group_colour,
        shades=SHADES,
        shade_colours=SHADE_COLOURS,
        dark_shade=DARK_SHADE,
        reasons=REASONS,
        member_share=MEMBER_SHARE,
        enough_mail=ENOUGH_MAIL,
        firm_from=FIRM,
        refits=REFITS,
        least_refits=round(LEAST_SUPPORT * REFITS),
        most_listed=MOST_LISTED,
    )
    template = pages.get_template("page.html")
    html = template.render(searchable=[])
    if analysis.fewest:
        return html
    room = max(MOST_BYTES - len(html.encode()), MOST_BYTES // 10)
    return template.render(searchable=as_many_as_fit(searchable(analysis.tables), room))


def _about_the_log(model: StoredModel, analysis: Analysis) -> dict[str, Any]:
    return {
        "info": model.info,
        "variant": model.parameters.variant,
        "people": len(model.people),
        "staff": int(model.internal.sum()),
        "active": int(model.active.sum()),
        "automated": int(model.automated.sum()),
        "counted_people": "active staff" if model.home else "active people",
        "has_home": bool(model.home),
        "has_domains": len(domains_of(model.people).unique()) > 1,
        "has_directory": analysis.directory is not None,
        "messages": model.sent.sum(),
        "mailboxes": analysis.mailboxes,
    }


def _about_groups(model: StoredModel, analysis: Analysis) -> dict[str, Any]:
    """All that an anonymous page is given beside the log's totals, so it has nobody to name."""
    tables, k = analysis.tables, model.parameters.k
    groups = tables["groups"].sort_values("members", ascending=False, kind="stable")
    between = messages_between(tables["links"], k)
    divisions = tables["divisions"].to_dict("records")
    in_division = np.zeros((len(divisions), k))
    for number, division in enumerate(divisions):
        own = groups[groups["division"] == division["division"]]
        in_division[number, own["group"]] = 1
        largest = own.head(MOST_CIRCLES)
        links = between[np.ix_(largest["group"], largest["group"])]
        division["own"] = own["group"].tolist()
        division["map"] = map_of(largest["members"].to_numpy(), links)
    across = in_division @ between @ in_division.T
    return {
        "k": k,
        "fewest": analysis.fewest,
        "has_groups": analysis.has_groups,
        "within": analysis.within,
        "findings": analysis.findings,
        "knows_openings": bool(model.table("openings")),
        "is_partly_marked": bool(model.table("unmarked")),
        "groups": {group["group"]: group for group in groups.to_dict("records")},
        "between": between,
        "divisions": divisions,
        "across": across + across.T - 2 * np.diag(across.diagonal()),
        "overview": map_of(tables["divisions"]["members"].to_numpy(), across)
        if divisions
        else None,
        "departments": _by_group(tables["departments"]),
    }


def _about_people(model: StoredModel, analysis: Analysis) -> dict[str, Any]:
    people, directory = analysis.tables["people"], analysis.directory
    busiest = people[people["active"]].sort_values("messages", ascending=False, kind="stable")
    return {
        "label": lambda row: labels_of(model, directory, [row])[0],
        "leaders": _by_group(busiest.groupby("group").head(_LEADERS).reset_index(names="row")),
        "domains": _by_group(analysis.tables["domains"]),
        "home": () if key_id_of(model.people) else model.home,
        "automated": people.index[people["automated"]].tolist(),
        "several_addresses": several_addresses(model, directory),
        "directory": directory,
    }


def _by_group(table: pd.DataFrame) -> dict[Any, list]:
    return {group: rows.to_dict("records") for group, rows in table.groupby("group")}


def _heads(people: int, fewest: int) -> str:
    return f"under {fewest}" if people < fewest else f"{rounded(people, fewest):,}"


def _wrap(name: str) -> list[str]:
    """The lines of a name under its circle."""
    return wrap(name, 20, max_lines=3, placeholder="…")
