"""An anonymous report names nobody, and shows nothing that rests on under five people."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.report.helpers import names_of
from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.analysis.disclosure import with_complements
from tmmsb_spark.analysis.tables import analysis_of
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.report.plots import heat_maps, messages_between

GROUP = np.repeat(np.arange(4), [20, 20, 12, 4])


@pytest.fixture(scope="module")
def company(store, write_directory):
    """Group 3 is small, person 0 alone joins groups 0 and 2, and three people are in Audit."""
    B = np.where(np.eye(4), 0.15, 0.01)
    B[0, 2] = B[2, 0] = 0
    membership = np.eye(4)[GROUP]
    membership[0] = 0.6, 0, 0.4, 0
    model = store(Parameters("paper", B, membership, np.ones(len(GROUP))), 6000)
    departments = np.array(["Sales", "Sales", "Legal", "Treasury"])[GROUP]
    departments[[5, 6, 7]], departments[50] = "Audit", "Sales"
    names = [f"Surname{person}" for person in range(len(GROUP) - 1)] + [""]
    addresses = [*model.people.to_pylist()[:-1], "leaver@example.com"]
    return model, write_directory(addresses, name=names, department=departments)


def test_no_name_address_or_small_unit_is_in_any_output(company, tmmsb, tmp_path):
    model, listing = company
    job = "report", "--model", model.folder, "--directory", listing, "--output"
    secrets = r"Surname\d", r"\bp\d+@", "leaver", "Audit", "Treasury", "group-3", r'data-person="\d'
    assert tmmsb(*job, tmp_path / "named.html").code == 0
    named = (tmp_path / "named.html").read_text("utf-8")
    assert not [secret for secret in secrets if not re.search(secret, named)]

    result = tmmsb(*job, tmp_path / "shared.html", "--anonymous", "--figures", tmp_path / "figures")
    page = (tmp_path / "shared.html").read_text("utf-8")
    assert result.code == 0 and "1 group has under 5 people" in page and "Legal" in page
    assert not [secret for secret in secrets if re.search(secret, page + result.out + result.err)]
    figures = {file.stem for file in (tmp_path / "figures").iterdir()}
    assert figures == {"groups", "groups-predicted", "weighted-B", "departments"}


def test_every_cell_that_is_shown_rests_on_five_people(company):
    model, listing = company
    analysis = analysis_of(model, read_directory(model, DirectoryOptions(listing)), True)
    tables = analysis.tables
    assert not any(finding.people for finding in analysis.findings)
    named = analysis_of(model).tables
    for name in "people", "memberships", "colleagues", "reliance", "domains":
        assert tables[name].empty and list(tables[name]) == list(named[name])
    matrices, counts = heat_maps(model, analysis), model.pair_matrix().toarray()
    people = matrices.pop("departments").values[:, :-1]
    assert sorted(people[people > 0]) == [10, 15, 20]
    (split,) = tables["findings"].query("kind == 'split_department'")["text"]
    assert "20 in group 1" in split and "15 in group 0" in split
    assert counts[np.ix_(GROUP == 0, GROUP == 2)].sum() > 50
    assert tables["links"].query("from_group + to_group == 2 and from_group != 1").empty
    for matrix in matrices.values():
        assert sorted(matrix.groups) == [0, 1, 2]
        for (row, column), value in np.ndenumerate(matrix.values):
            cell = counts[np.ix_(matrix.groups[row] == GROUP, matrix.groups[column] == GROUP)]
            assert not value or min(cell.any(axis=0).sum(), cell.any(axis=1).sum()) >= 5
        assert matrix.values.any()


def test_no_head_count_gives_away_a_blank_cell(company, tmmsb, tmp_path):
    model, listing = company
    tables = analysis_of(model, read_directory(model, DirectoryOptions(listing)), True).tables
    assert tables["groups"]["members"].tolist() == [20, 20, 10]
    assert tables["divisions"]["members"].sum() == 50
    job = "report", "--model", model.folder, "--directory", listing, "--anonymous"
    assert tmmsb(*job, "--output", tmp_path / "page.html").code == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    no_head_counts = r"<(style|script|table id=.map-(groups|weighted)).*?</(style|script|table)>"
    words = re.sub(f"(?s){no_head_counts}|<.*?>", " ", page)
    # 17 in Sales, a group of 12 with 11 in Legal, and 56 people in all.
    assert not {"17", "12", "11", "56", "52"} & set(words.split())


def least_possible(values, is_blank, cell):
    """The least that a blank cell could hold, given the shown cells and all totals."""
    rows, columns = np.nonzero(is_blank)
    lines = np.arange(len(values))[:, None]
    sums = np.vstack([rows == lines, columns == lines]).astype(float)
    wanted = (rows == cell[0]) & (columns == cell[1])
    return linprog(wanted.astype(float), A_eq=sums, b_eq=sums @ values[is_blank]).fun


@pytest.mark.parametrize("seed", range(20))
def test_the_totals_allow_any_hidden_cell_to_be_empty(seed):
    rng = np.random.default_rng(seed)
    k = rng.integers(4, 9)
    values = rng.integers(0, 100, (k, k)) * (rng.random((k, k)) < 0.8) + 1000 * np.eye(k)
    is_hidden = (rng.random((k, k)) < 0.15) & ~np.eye(k, dtype=bool)
    is_blank = with_complements(values, is_hidden | (values == 0), np.ones((k, k), bool))
    assert is_blank[is_hidden].all() and not is_blank.all()
    for cell in np.argwhere(is_hidden):
        assert least_possible(values, is_blank, cell) == pytest.approx(0, abs=1e-6)


def test_what_is_left_of_a_row_or_a_column_rests_on_five_people(company):
    model, _ = company
    links = analysis_of(model, None, True).tables["links"]
    counts, is_blank = model.pair_matrix().toarray(), messages_between(links, 3) == 0
    for mail, blank in (counts, is_blank), (counts.T, is_blank.T):
        for group in range(3):
            rest = mail[np.ix_(group == GROUP, np.isin(GROUP, np.flatnonzero(blank[group])))]
            assert not rest.any() or min(rest.any(axis=0).sum(), rest.any(axis=1).sum()) >= 5


def test_a_model_of_small_groups_alone_is_refused(make_model, tmmsb, tmp_path):
    model = make_model(people=4, k=2, messages=50)
    result = tmmsb("report", "--model", model.folder, "--anonymous", "--output", tmp_path / "r")
    assert result.code == 2 and "no group has 5 people" in result.err


def test_a_cell_that_is_mostly_one_persons_is_blank(store):
    group = np.repeat([0, 1], 10)
    everyone = [(i, [j]) for i in range(20) for j in range(20) if i != j]
    mail = Block.from_lists(everyone + [(0, [j]) for j in range(10, 20)] * 30)
    model = store(Parameters("paper", np.eye(2) / 2, np.eye(2)[group], np.ones(20)), mail)
    assert Traffic(model).rests_on(5).tolist() == [[True, False], [True, True]]
    assert Traffic(model).rests_on(0).all()


def test_a_department_names_nobody(company, write_directory):
    model, _ = company
    names = ["Reyes, Ana", *(f"Bo Surname{person}" for person in range(1, len(GROUP)))]
    departments = np.array(["Office of Ana Reyes", "Team of p1@example.com", "Legal", "Audit"])
    listing = write_directory(model.people.to_pylist(), name=names, department=departments[GROUP])
    directory = read_directory(model, DirectoryOptions(listing))
    names = names_of(analysis_of(model, directory, True))
    assert names[:3] == ["Office of [a person]", "Team of [a person]", "Legal"]
    assert "Office of Ana Reyes" in directory.department.values
