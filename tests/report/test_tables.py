"""``export --to tables`` and ``analyze`` give what the page shows."""

import pandas as pd
import pytest

from tests.report.test_page import ODD_NAMES, Page
from tmmsb_spark import analyze
from tmmsb_spark.analysis.tables import model_html

COLUMNS = {
    "people": "person name department internal active group division stability",
    "memberships": "person group membership membership_sd",
    "groups": "group name division members stability",
    "divisions": "division name members",
    "links": "from_group to_group messages opened",
    "findings": "kind people groups support text",
}


@pytest.fixture(scope="module")
def model(make_model):
    return make_model(people=90, k=4, messages=6000, names=ODD_NAMES)


def test_the_files_the_function_and_the_page_agree(model, tmmsb, tmp_path):
    (tmp_path / "names.csv").write_text("group,name\n0,=Tax\n")
    options = "--model", model.folder, "--group-names", tmp_path / "names.csv", "--output"
    assert tmmsb("export", "--to", "tables", *options, tmp_path / "tables").code == 0
    assert tmmsb("report", *options, tmp_path / "r.html").code == 0
    tables, page = analyze(str(model.folder), group_names={0: "=Tax"}), Page(tmp_path / "r.html")
    files = {file.stem: pd.read_csv(file) for file in (tmp_path / "tables").iterdir()}
    assert files.keys() == tables.keys()
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(files[name])
        numbers = files[name].select_dtypes("number").dropna(axis=1)
        assert numbers.equals(tables[f"{name}.csv"][numbers.columns].astype(numbers.dtypes))
    assert files["groups"]["name"][0] == "'=Tax" and "'=1+1" in files["people"]["person"].tolist()

    groups, links, active = tables["groups"], tables["links"], tables["people"].query("active")
    assert active.groupby("group").size().tolist() == groups["members"].tolist()
    assert active.groupby("division").size().tolist() == tables["divisions"]["members"].tolist()
    within = links.query("from_group == to_group")["messages"].sum() / links["messages"].sum()
    assert f"{within:.0%} of the messages among active people stay" in page.text
    assert len(tables["findings"]) and (tables["findings"]["support"] >= 0.9).all()
    for group in groups.itertuples():
        assert f"{group.group} {group.name}{group.members}" in page.text


def test_anonymous_tables_name_nobody_and_replace_only_tables(model, tmmsb, tmp_path):
    job = "export", "--model", model.folder, "--anonymous", "--overwrite", "--output", tmp_path
    (tmp_path / "findings.csv").write_text("mine")
    assert tmmsb(*job, "--to", "tables").code == 2
    (tmp_path / "findings.csv").unlink()
    assert tmmsb(*job, "--to", "tables").code == tmmsb(*job, "--to", "tables").code == 0
    assert not any("example.com" in file.read_text() for file in tmp_path.iterdir())
    assert "names everyone" in tmmsb(*job, "--to", "csv").err


def test_a_pandas_directory_is_read_and_a_notebook_shows_text_as_text(model):
    staff = pd.DataFrame({"email": model.people.to_pylist()[5:], "name": "<i>Ana</i>"})
    tables = analyze(str(model.folder), staff)
    assert tables["people"]["name"].iloc[-1] == "<i>Ana</i>"
    for html in tables._repr_html_(), model_html(model):
        assert "<table" in html and "<i>" not in html and "<script" not in html
