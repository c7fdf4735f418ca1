"""A model as tables: what the report draws, ``export --to tables`` writes and ``analyze`` gives."""

import logging
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tmmsb_spark.analysis import people
from tmmsb_spark.analysis.coverage import Mailboxes, outside_domains
from tmmsb_spark.analysis.direction import opened_traffic
from tmmsb_spark.analysis.directory import Directory, DirectoryOptions, read_directory
from tmmsb_spark.analysis.disclosure import NameMask, rounded
from tmmsb_spark.analysis.divisions import LETTERS, divisions_of
from tmmsb_spark.analysis.findings import Finding, Group, Person, supported_findings
from tmmsb_spark.analysis.names import GroupNames, Names, labels_of, name_groups, read_group_names
from tmmsb_spark.analysis.stability import FIRM
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.model_folder import StoredModel, stored_model

logger = logging.getLogger(__name__)

FEWEST_ANONYMOUS = 5  # people behind any group or cell of an anonymous report
_LEAST_FIRM = 0.2  # of the active staff; with fewer in a firm group, the log has no groups
_NAMING = {  # the tables that an anonymous report leaves empty, with their columns
    "people": "person name department in_directory internal active automated group division "
    "stability sent received messages",
    "memberships": "person group membership membership_sd",
    "colleagues": "person group colleague messages",
    "reliance": "person group other_group share",
    "domains": "group domain sent received",
}
_ABOUT_A_PERSON = "key_person", "spans_groups", "elsewhere"
_COUNTED = {"spans_groups": "work in two groups", "elsewhere": "work outside their department"}
_ROWS_IN_NOTEBOOK = 12


class Tables(dict[str, pd.DataFrame]):
    """Each table under the name of its file, with or without ".csv"."""

    def __missing__(self, name: str) -> pd.DataFrame:
        if name.removesuffix(".csv") not in self:
            raise KeyError(f"there is no table {name!r}. Choose from: {', '.join(self)}.")
        return self[name.removesuffix(".csv")]

    def __repr__(self) -> str:
        return f"Tables({', '.join(f'{name}: {len(self[name]):,} rows' for name in self)})"

    def _repr_html_(self) -> str:
        return "".join(
            f"<details{' open' * (name == 'divisions')}>"
            f"<summary>{escape(name)}: {len(table):,} rows</summary>"
            f"{notebook_table(table)}</details>"
            for name, table in self.items()
        )


def notebook_table(table: pd.DataFrame) -> str:
    """Its first rows. The classes keep a notebook from taking "$" for the start of a formula."""
    shown = table.head(_ROWS_IN_NOTEBOOK)
    return shown.to_html(index=False, na_rep="", classes=["tex2jax_ignore", "mathjax_ignore"])


@dataclass(frozen=True)
class Analysis:
    """The table "people" is in the order of the model's rows."""

    tables: Tables
    findings: list[Finding]  # the rows of the table "findings", in parts
    fewest: int  # people behind any number; 0 unless it is anonymous
    within: float  # the share of messages among active staff that stay within a group
    firm: float  # the share of active staff with a stability of FIRM
    has_groups: bool
    directory: Directory | None
    mailboxes: Mailboxes | None


def analysis_with(
    model: StoredModel, options: DirectoryOptions, anonymous: bool, group_names: GroupNames | None
) -> Analysis:
    """From the files that a user names."""
    directory = read_directory(model, options)
    return analysis_of(
        model, directory, anonymous, read_group_names(group_names, model.parameters.k)
    )


def analysis_of(
    model: StoredModel,
    directory: Directory | None = None,
    anonymous: bool = False,
    given_names: dict[int, str] | None = None,
) -> Analysis:
    fewest, given_names = FEWEST_ANONYMOUS * anonymous, given_names or {}
    if anonymous and directory:
        mask = NameMask([*directory.names, *directory.without_mail])
        directory = directory.with_values(mask)
        given_names = {group: mask(name) for group, name in given_names.items()}
    traffic = Traffic(model)
    # A small group is in no total either, or it would be what the others leave over.
    is_listed = traffic.members >= fewest
    if not is_listed.any():
        raise InputError(
            f"{model.folder}: no group has {fewest} people, so an anonymous report would be "
            "empty. Fit fewer groups."
        )
    findings, stability = supported_findings(model, traffic, directory, fewest)
    firm = float((stability[model.active] >= FIRM).sum() / max(model.active.sum(), 1))
    has_groups = model.parameters.k > 1 and firm >= _LEAST_FIRM
    findings = findings if has_groups else []
    findings = _without_people(findings, is_listed, fewest) if anonymous else findings

    logger.info("Working out the tables")
    active, k = model.active, model.parameters.k
    pairs = model.pair_matrix(lambda a, b: active[a] & active[b], "conversations")
    names = Names(model, directory, traffic, fewest, given_names)
    division = divisions_of(pairs, traffic, is_listed & (traffic.members > 0))
    letters = np.array([*LETTERS, ""])[division]
    is_cell = np.outer(is_listed, is_listed)
    between, is_shown = traffic.between * is_cell, traffic.shown(fewest, is_cell)

    def by_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(traffic.main[active], values[active], k)

    groups = pd.DataFrame({"group": range(k), "name": names.of_groups, "division": letters})
    groups["members"] = rounded(traffic.members, fewest)
    groups["stability"] = (by_group(stability) / np.maximum(traffic.members, 1)).round(2)
    groups["sent"], groups["received"] = between.sum(axis=1).round(1), between.sum(axis=0).round(1)
    in_directory = by_group(directory.matched).astype(int) if directory else 0
    groups["in_directory"] = rounded(in_directory, fewest)

    tables = Tables(
        divisions=_divisions_table(groups, names.of_divisions(division)),
        groups=groups[is_listed].reset_index(drop=True),
        links=_links_table(model, between * is_shown, fewest),
        findings=_findings_table(findings, model, directory, names.of_groups),
        departments=_departments_table(directory, traffic, fewest),
    )
    if anonymous:
        tables |= {name: pd.DataFrame(columns=own.split()) for name, own in _NAMING.items()}
    else:
        tables |= _people_tables(model, directory, traffic, pairs, stability, letters)
    within = float((between * is_shown).trace() / (between.sum() or 1))
    return Analysis(
        tables, findings, fewest, within, firm, has_groups, directory, Mailboxes.of(model)
    )


def _without_people(findings: list[Finding], is_listed: np.ndarray, fewest: int) -> list[Finding]:
    """Findings about one person are only counted."""
    kept = [f for f in findings if f.kind not in _ABOUT_A_PERSON and is_listed[f.groups].all()]
    for kind, words in _COUNTED.items():
        supports = [finding.support for finding in findings if finding.kind == kind]
        if count := rounded(len(supports), fewest):
            sentence = (f"About {count:,} people {words}.",)
            kept.append(Finding(f"{kind}_count", None, sentence, min(supports)))
    return kept


def _divisions_table(groups: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    by_division = groups[groups["division"] != ""].groupby("division", as_index=False)
    table = by_division.agg(members=("members", "sum"), groups=("group", "size"))
    table.insert(1, "name", names)
    return table


def _links_table(model: StoredModel, messages: np.ndarray, fewest: int) -> pd.DataFrame:
    """Threads are empty where the log does not tell them, or too few people are behind them."""
    opened = np.full(messages.shape, np.nan)
    if model.table("openings"):
        threads = opened_traffic(model)
        opened = np.where(threads.rests_on(fewest), threads.between, opened)
    sources, targets = np.nonzero(messages)
    columns = {
        "from_group": sources,
        "to_group": targets,
        "messages": messages[sources, targets].round(2),
        "opened": pd.array(opened[sources, targets].round(2), "Float64"),
    }
    return pd.DataFrame(columns)


def _findings_table(
    findings: list[Finding], model: StoredModel, directory: Directory | None, names: list[str]
) -> pd.DataFrame:
    def words(part: object) -> str:
        if isinstance(part, Person):
            return labels_of(model, directory, [part.row])[0]
        if isinstance(part, Group):
            return f"group {part.number} ({names[part.number]})"
        return str(part)

    rows = []
    for finding in findings:
        addresses = [model.people[row].as_py() for row in finding.people]
        text = "".join(map(words, finding.sentence))
        if isinstance(finding.sentence[0], Group):
            text = text[0].upper() + text[1:]
        groups = ";".join(map(str, finding.groups))
        rows.append((finding.kind, ";".join(addresses), groups, finding.support, text))
    return pd.DataFrame(rows, columns=["kind", "people", "groups", "support", "text"])


def _departments_table(directory: Directory | None, traffic: Traffic, fewest: int) -> pd.DataFrame:
    counts, names = np.zeros((len(traffic.members), 0), int), []
    if directory and directory.department:
        counts = directory.department.by_group(traffic.main, len(traffic.members))
        counts, names = rounded(counts, fewest), directory.department.values
    groups, departments = np.nonzero(counts)
    order = np.lexsort((-counts[groups, departments], groups))
    columns = {
        "group": groups,
        "department": np.array(names, object)[departments],
        "members": counts[groups, departments],
    }
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True)


def _people_tables(
    model: StoredModel,
    directory: Directory | None,
    traffic: Traffic,
    pairs: sparse.csr_array,
    stability: np.ndarray,
    letters: np.ndarray,
) -> dict[str, pd.DataFrame]:
    everyone = people.people_table(model, directory)
    everyone["division"] = letters[model.parameters.groups]
    everyone["stability"] = pd.Series(stability, dtype="Float64").where(model.active)
    everyone["sent"], everyone["received"] = model.sent, model.received
    everyone["messages"] = traffic.messages.astype(float).round(1)
    addresses = everyone["person"].to_numpy()

    def named(table: pd.DataFrame) -> pd.DataFrame:
        columns = table.columns.intersection(["person", "colleague"])
        return table.assign(**{c: addresses[table[c]] for c in columns}).reset_index(drop=True)

    return {
        "people": everyone,
        "memberships": named(people.memberships_table(model)),
        "colleagues": named(people.colleagues_table(model, traffic.main, pairs)),
        "reliance": named(people.reliance_table(model, traffic)),
        "domains": outside_domains(model),
    }


def analyze(
    model: Any,
    directory: Any = None,
    *,
    anonymous: bool = False,
    group_names: GroupNames | None = None,
    **options: Any,
) -> Tables:
    """What the model's report shows, as a dict of pandas tables. It needs no Spark.

    The keys are the names of the files of ``export --to tables``, such as "groups" and "findings".

    Parameters
    ----------
    model
        A ``TMMSBModel``, or the path of a model folder.
    directory, anonymous, group_names, **options
        As in ``write_report``.

    Examples
    --------
    >>> from tmmsb_spark import analyze
    >>> tables = analyze("demo/model", "demo/directory.csv")
    >>> "Legal" in tables["groups"].name.tolist()
    True
    """
    reading = DirectoryOptions.of(directory, options)
    return analysis_with(stored_model(model), reading, anonymous, group_names).tables


def model_html(model: StoredModel) -> str:
    """Its size and its largest groups. That takes no refits, so it says nothing of stability."""
    k, main = model.parameters.k, model.parameters.groups[model.active]
    columns = {"group": range(k), "name": name_groups(model, None)}
    groups = pd.DataFrame(columns).assign(members=np.bincount(main, minlength=k))
    size = (
        f"{k:,} groups among {len(main):,} active people, of {len(model.people):,} on "
        f"{model.sent.sum():,} messages{'' if model.info['converged'] else '; not converged'}."
    )
    return (
        f"<p><b>TMMSBModel</b>: {escape(size)}</p>"
        f"{notebook_table(groups.sort_values('members', ascending=False, kind='stable'))}"
        "<p><code>analyze(model)</code> gives all groups, their divisions and the findings.</p>"
    )
