import json

import pandas as pd

from tests.report.helpers import names_of, stated
from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.analysis.tables import analysis_of
from tmmsb_spark.demo import ADDRESSES, GO_BETWEEN, LISTED_ELSEWHERE, PARTNERS, TEAMS
from tmmsb_spark.storage.model_folder import read_model


def test_the_demo_finds_its_teams(demo):
    people = pd.read_parquet(demo.folder / "model/people").query("internal")
    assert sorted(people.person) == sorted(ADDRESSES)
    table = pd.crosstab(people.person.str.split("-").str[0], people.group)
    assert table.idxmax(axis=1).nunique() == people.group.nunique() == 7
    right = int(table.max(axis=1).sum())
    assert right >= 175
    assert f"put {right} of 180 staff" in demo.summary
    recovery = json.loads((demo.folder / "demo-recovery.json").read_text())
    assert recovery["spanners_found"] >= 14 and recovery["membership_error"] < 0.03
    assert f"Open {demo.folder}/report.html" in demo.summary
    assert "sales-07@example.com" in (demo.folder / "report.html").read_text("utf-8")


def test_the_fitted_demo_shows_what_was_planted_and_nothing_else(demo):
    model = read_model(str(demo.folder / "model"))
    directory = read_directory(model, DirectoryOptions(demo.folder / "directory.csv"))
    analysis = analysis_of(model, directory)
    names, people = names_of(analysis), model.people.to_pylist()

    (split,), (crossing,) = (
        stated(analysis, k) for k in ("split_department", "across_departments")
    )
    assert directory.department.values[split.subject] == "Customer Care"
    assert [names[group] for group in split.groups[:2]] == [
        "Customer Care (Leeds)",
        "Customer Care (Porto)",
    ]
    assert names[crossing.subject] == "Engineering + Design"
    assert {people[f.subject] for f in stated(analysis, "elsewhere")} == set(LISTED_ELSEWHERE)
    (link,) = stated(analysis, "key_person")
    assert [people[person] for person in link.people] == [GO_BETWEEN]
    assert {names[group] for group in link.groups} == {"Engineering + Design", "Legal"}
    assert "People whose mail lies outside their department: 2." in demo.summary
    assert [names[f.subject] for f in stated(analysis, "mostly_answers")] == ["IT Helpdesk"]


def test_a_directory_of_the_true_teams_shows_no_difference(demo, directory_of):
    model = read_model(str(demo.folder / "model"))
    teams = [person.partition("-")[0] for person in model.people.to_pylist()]
    analysis = analysis_of(model, directory_of(model, department=teams))
    names, kinds = names_of(analysis), set(analysis.tables["findings"]["kind"])
    assert sorted(names) == sorted(TEAMS)
    assert not kinds & {"split_department", "across_departments", "elsewhere"}
    leading = analysis.tables["domains"].groupby("group")["domain"].first()
    for team, _ in PARTNERS.values():
        assert PARTNERS[leading[names.index(team)]][0] == team
