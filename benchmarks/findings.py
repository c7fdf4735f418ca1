"""How much of a report comes out again on other weeks of the same real log.

    python -m benchmarks.findings --data DIR [enron eu-core enron-all]

Each of two fits leaves out another twentieth of the weeks, and has another seed. A stated finding
of one *holds* if the other model, with its groups matched, meets the finding's rule before any
margin for the errors of memberships.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from benchmarks.processes import run_job
from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.analysis.findings import Finding, candidates
from tmmsb_spark.analysis.stability import FIRM
from tmmsb_spark.analysis.tables import analysis_of
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.storage.model_folder import StoredModel, read_model

LOGS = {"enron": 12, "eu-core": 24, "enron-all": 68}


def fitted(data: Path, work: Path, name: str, sample: int) -> StoredModel:
    folder = work / f"findings-{name}-{sample}"
    if not folder.exists():
        (file,) = (data / name).glob("messages.csv*")
        mail = pd.read_csv(file, dtype=str)
        times = pd.to_datetime(mail["timestamp"]).dt.tz_localize(None)
        weeks, _ = pd.factorize(times.dt.to_period("W"), sort=True)
        parts = np.random.default_rng(0).permutation(weeks.max() + 1) % 20
        log, options = work / f"{folder.name}.csv", ("--k", LOGS[name], "--seed", sample)
        mail[parts[weeks] != sample].to_csv(log, index=False)
        run_job("fit", log, *options, "--groups-only", "--output", folder)
    return read_model(str(folder))


def matching(one: pd.Series, other: pd.Series) -> dict:
    """For each label of ``one``, the label of ``other`` that shares most of its people."""
    table = pd.crosstab(one, other)
    rows, columns = linear_sum_assignment(table, maximize=True)
    return dict(zip(table.index[rows], table.columns[columns], strict=True))


def claim(finding: Finding, model: StoredModel, departments: list[str], groups: dict) -> tuple:
    """What it says, in terms that two models share."""
    people = tuple(model.people[row].as_py() for row in finding.people[:1])
    matched = [groups.get(group) for group in finding.groups]
    if finding.kind in ("spans_groups", "elsewhere"):
        return finding.kind, people
    if finding.kind == "split_department":
        return finding.kind, departments[finding.subject]
    if finding.kind in ("key_person", "busiest_link"):
        return finding.kind, people, frozenset(matched)
    return finding.kind, tuple(matched)


def compare(data: Path, work: Path, name: str, first: int) -> None:
    models = [fitted(data, work, name, sample) for sample in (first, first + 1)]
    options = DirectoryOptions(data / name / "labels.csv")
    analyses = [analysis_of(model, read_directory(model, options)) for model in models]
    people = [a.tables["people"].query("active").set_index("person") for a in analyses]
    both = people[0].index.intersection(people[1].index)
    rows, outcomes = [], []
    for own, other in (0, 1), (1, 0):
        mine, theirs = people[own].loc[both], people[other].loc[both]
        groups = matching(mine["group"], theirs["group"])
        divisions = matching(mine["division"], theirs["division"])
        stays = mine["group"].map(groups) == theirs["group"]
        rows.append(
            {
                "firm": analyses[own].firm,
                "of them, agreed on": stays[mine["stability"] >= FIRM].mean(),
                "divisions": len(analyses[own].tables["divisions"]),
                "same division": (mine["division"].map(divisions) == theirs["division"]).mean(),
            }
        )
        same = dict(enumerate(range(LOGS[name])))
        departments = [a.directory.department.values for a in analyses]
        fit = models[other].parameters
        exact = replace(fit, membership_sd=np.zeros_like(fit.membership))
        sure = replace(models[other], parameters=exact)
        found = candidates(sure, Traffic(sure), analyses[other].directory)
        holding = {claim(f, models[other], departments[other], same) for f in found}
        stated = {
            claim(f, models[other], departments[other], same) for f in analyses[other].findings
        }
        for finding in analyses[own].findings:
            said = claim(finding, models[own], departments[own], groups)
            outcomes.append((finding.kind, said in holding, said in stated))
    print(f"{name}, K = {LOGS[name]}\n{pd.DataFrame(rows).mean().round(3).to_string()}")
    by_kind = pd.DataFrame(outcomes, columns=["kind", "hold", "stated again"]).groupby("kind")
    print(by_kind.mean().round(2).assign(stated=by_kind.size() / 2).to_string(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", default=list(LOGS))
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="keeps the fits")
    parser.add_argument("--first-sample", type=int, default=2, help="of the weeks, from 0 to 18")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for name in args.logs:
        compare(args.data, args.work, name, args.first_sample)


if __name__ == "__main__":
    main()
