"""Findings and names, on simulated mail where the right answer is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.report.helpers import names_of, stated
from tmmsb_spark.analysis.findings import candidates
from tmmsb_spark.analysis.names import name_groups, read_group_names
from tmmsb_spark.analysis.org_chart import mixing
from tmmsb_spark.analysis.people import key_people
from tmmsb_spark.analysis.tables import analysis_of
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.simulation import Simulator

TEAM = np.repeat(np.arange(4), 20)
DEPARTMENTS = np.array(["Sales", "Legal", "Design", "Finance"])


def teams(seed=0, groups=TEAM, across=0.01):
    """Four teams of 20, of uneven popularity."""
    k, popularity = groups.max() + 1, np.random.default_rng(seed).gamma(2, 0.5, len(groups))
    B = np.where(np.eye(k), 0.1, across)
    return Parameters("degree-corrected", B, np.eye(k)[groups], popularity)


def found(model, directory):
    analysis = analysis_of(model, directory)
    departments = directory.department.values
    return {
        "split": [departments[f.subject] for f in stated(analysis, "split_department")],
        "across": [f.subject for f in stated(analysis, "across_departments")],
        "elsewhere": [f.subject for f in stated(analysis, "elsewhere")],
        "bridges": [(tuple(f.groups), sorted(f.people)) for f in stated(analysis, "key_person")],
    }


NOTHING = {"split": [], "across": [], "elsewhere": [], "bridges": []}


@pytest.mark.slow
@pytest.mark.parametrize("messages", [300, 3000, 30_000])
def test_nothing_is_found_where_nothing_is_planted(store, directory_of, messages):
    for seed in range(5):
        model = store(teams(seed, across=0.003), messages, seed=seed)
        assert found(model, directory_of(model, department=DEPARTMENTS[TEAM])) == NOTHING


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups", [np.arange(80) // 10, TEAM // 2], ids=["too many groups", "too few"]
)
def test_a_wrong_number_of_groups_is_no_finding(store, directory_of, groups):
    model = store(teams(groups=groups), 5000, drawn_from=teams())
    assert found(model, directory_of(model, department=DEPARTMENTS[TEAM])) == NOTHING


def planted():
    departments = DEPARTMENTS[TEAM].copy()
    departments[20:40] = "Sales"  # teams 0 and 1
    departments[40:48] = "Legal"  # team 2 has Legal and Design
    departments[79] = "Design"
    return departments


def test_each_planted_difference_is_found(store, directory_of):
    model = store(teams(), 5000)
    expected = {"split": ["Sales"], "across": [2], "elsewhere": [79], "bridges": []}
    assert found(model, directory_of(model, department=planted())) == expected


def test_large_standard_errors_or_little_mail_support_no_finding(store, directory_of):
    doubtful = replace(teams(), membership_sd=np.full((80, 4), 0.35))
    for model in store(doubtful, 5000), store(teams(), 60):
        assert found(model, directory_of(model, department=planted())) == NOTHING


@pytest.mark.parametrize("people", [[3], [3, 25]])
def test_a_link_that_rests_on_one_or_two_people_is_found(store, directory_of, people):
    truth = teams()
    truth.B[0, 1] = truth.B[1, 0] = 0.0001
    truth.membership[people] = 0.6 * truth.membership[people] + 0.4 * np.eye(4)[1 - TEAM[people]]
    truth.popularity[people] = 2
    model = store(truth, 10_000)
    directory = directory_of(model, department=DEPARTMENTS[TEAM])
    assert found(model, directory) == NOTHING | {"bridges": [((0, 1), people)]}

    (carriers,) = key_people(model, Traffic(model))
    counts = model.pair_matrix(table="conversations").toarray()
    link = counts[:20, 20:40] + counts[20:40, :20].T
    others = np.outer(~np.isin(range(20), people), ~np.isin(range(20, 40), people))
    assert carriers.messages == pytest.approx(link.sum())
    assert carriers.share == pytest.approx(1 - link[others].sum() / link.sum())


def test_a_sender_of_mass_mail_is_no_key_person(store):
    ordinary = Simulator.of(teams(across=0.0005)).draw(5000, np.random.default_rng(0))
    notices = Block.from_lists([(3, list(range(20, 80)))] * 600)
    model = store(teams(), Block.join([ordinary, notices]))
    assert "key_person" not in {f.kind for f in candidates(model, Traffic(model), None)}


def test_what_the_refits_do_not_bear_out_is_not_stated(store):
    fitted = teams()
    fitted.membership[[5, 25]] = [0.6, 0, 0.4, 0], [0, 0.55, 0, 0.45]
    truth = teams()
    truth.membership[25], truth.popularity[[5, 25]] = fitted.membership[25], 2
    model = store(fitted, 10_000, drawn_from=truth)
    suggested = candidates(model, Traffic(model), None)
    assert sorted(f.subject for f in suggested if f.kind == "spans_groups") == [5, 25]
    assert [f.subject for f in stated(analysis_of(model), "spans_groups")] == [25]


def test_a_group_that_the_mail_does_not_have_is_not_firm(store):
    groups = np.where(np.arange(80) < 10, 4, TEAM)  # half of a team
    tables = analysis_of(store(teams(groups=groups), 8000, drawn_from=teams())).tables
    stability = tables["groups"]["stability"]
    assert stability[[0, 4]].min() < 0.7 and stability[[1, 2, 3]].mean() > 0.8


def test_even_mail_has_no_groups_and_no_findings(store):
    analysis = analysis_of(store(teams(), 5000, drawn_from=teams(across=0.1)))
    assert not analysis.has_groups and analysis.findings == []


def test_a_managers_team_names_a_group_or_is_split(store, directory_of):
    model, names = store(teams(), 5000), [f"Name {person}" for person in range(80)]
    managers = [f"p{boss}@example.com" for boss in np.array([0, 0, 40, 60])[TEAM]]
    analysis = analysis_of(model, directory_of(model, name=names, manager=managers))
    assert names_of(analysis)[2:] == ["Team of Name 40", "Team of Name 60"]
    (text,) = analysis.tables["findings"].query("kind == 'split_team'")["text"]
    assert text.startswith("The team of Name 0 is split")


def test_users_name_groups(store, tmp_path):
    file = tmp_path / "names.csv"
    file.write_text("Group;Name\n1;Tax\n2;\n")
    names = name_groups(store(teams(), 1000), None, given=read_group_names(file, 4))
    assert names[1] == "Tax" and names[2].startswith("Around")
    for text, cause in ("4,Tax", "0 to 3 only"), ("1,A\n1,B", "twice"), ("Tax,1", "number"):
        file.write_text(text)
        with pytest.raises(InputError, match=f"names.csv, line .*{cause}"):
            read_group_names(file, 4)


def test_mixing_equals_a_sum_over_pairs_and_its_error_the_spread_over_logs():
    whole, part, ratios, errors = np.where(TEAM < 3, 0, -1), TEAM, [], []
    simulator = Simulator.of(teams())
    for seed in range(200):
        pairs = simulator.draw(1500, np.random.default_rng(seed)).pair_counts(80).tocoo()
        batches = [(pairs.row, pairs.col, pairs.data)]
        model = SimpleNamespace(internal=np.ones(80, bool), pair_counts=lambda _, own=batches: own)
        (ratio,), (error,), _ = mixing(model, whole, part, 1)
        ratios.append(ratio), errors.append(error)
    counts, across, expected = pairs.toarray(), 0, 0
    for sender in range(60):
        colleagues = np.delete(np.arange(60), sender)
        strangers = colleagues[part[colleagues] != part[sender]]
        across += counts[sender, strangers].sum()
        share = counts[:, strangers].sum() / counts[:, colleagues].sum()
        expected += counts[sender, colleagues].sum() * share
    assert ratio == pytest.approx(across / expected)
    assert 0.9 < np.mean(errors) / np.std(ratios) < 1.4


def test_groups_are_named_after_what_sets_them_apart(store, directory_of):
    model = store(teams(), 1000)
    everyone = [f"Name {person}" for person in range(80)]
    departments = np.array(["Sales"] * 40 + ["Legal"] * 12 + ["Design"] * 8 + [""] * 20)
    offices = np.array(["Oslo", "Rome", "Oslo", ""])[TEAM]
    directory = directory_of(
        model, name=everyone, department=departments, office=offices, salary=TEAM, country="NO"
    )
    names = name_groups(model, directory)
    assert names[:3] == ["Sales (Oslo)", "Sales (Rome)", "Legal + Design"]
    first, second = 60 + np.argsort(-Traffic(model).messages[60:], kind="stable")[:2]
    assert names[3] == f"Around Name {first} and Name {second}"
    assert name_groups(model, None)[3] == f"Around p{first} and p{second}"

    projects = np.array(["", "", "Apollo", "Gemini"])[TEAM]
    directory = directory_of(model, department=departments, project=projects)
    names = name_groups(model, directory)
    assert names[2:] == ["Apollo", "Gemini"] and names[0].startswith("Sales (around p")
