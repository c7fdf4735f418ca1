"""An anonymous report names nobody, and shows nothing that rests on under five people."""

import re

import numpy as np
import pytest

from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.report.directory import DirectoryOptions, read_directory
from tmmsb_spark.report.findings import work_out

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
    secrets = r"Surname\d", r"\bp\d+@", "leaver", "Audit", "Treasury", "group-3", "data-person="
    assert tmmsb(*job, tmp_path / "named.html").code == 0
    named = (tmp_path / "named.html").read_text("utf-8")
    assert all(re.search(secret, named) for secret in secrets)

    result = tmmsb(*job, tmp_path / "shared.html", "--anonymous", "--figures", tmp_path / "figures")
    page = (tmp_path / "shared.html").read_text("utf-8")
    assert result.code == 0 and "1 group has under 5 people" in page and "Legal" in page
    assert not [secret for secret in secrets if re.search(secret, page + result.out + result.err)]
    figures = {file.stem for file in (tmp_path / "figures").iterdir()}
    assert figures == {"groups", "groups-predicted", "weighted-B", "B", "departments"}


def test_every_cell_that_is_shown_rests_on_five_people(company):
    model, listing = company
    overview, individuals = work_out(model, read_directory(model, DirectoryOptions(listing)), True)
    assert individuals is None and overview.spanners is None
    assert overview.chart.people_elsewhere is None and overview.chart.elsewhere == []
    matrices, counts = overview.matrices, model.pair_matrix().toarray()
    people = matrices.pop("departments").values
    assert sorted(people[people > 0]) == [11, 17, 20]
    assert [split.parts for split in overview.chart.split_departments] == [[(1, 20), (0, 17)]]
    assert counts[np.ix_(GROUP == 0, GROUP == 2)].sum() > 50
    assert overview.outgoing[0, 2] == overview.incoming[2, 0] == 0
    for matrix in matrices.values():
        assert sorted(matrix.groups) == [0, 1, 2]
        for (row, column), value in np.ndenumerate(matrix.values):
            cell = counts[np.ix_(matrix.groups[row] == GROUP, matrix.groups[column] == GROUP)]
            assert (value > 0) == (min(cell.any(axis=0).sum(), cell.any(axis=1).sum()) >= 5)


def test_a_model_of_small_groups_alone_is_refused(make_model, tmmsb, tmp_path):
    model = make_model(people=4, k=2, messages=50)
    result = tmmsb("report", "--model", model.folder, "--anonymous", "--output", tmp_path / "r")
    assert result.code == 2 and "no group has 5 people" in result.err
