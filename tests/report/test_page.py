import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np

from tests.report.helpers import write_report
from tmmsb_spark.inference import refit
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.report import page as report_page

ODD_NAMES = ["</script><script>alert(1)</script>", "$x$", "=1+1", '"><img src=x>', "{{ 7 * 7 }}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(path.read_text("utf-8"))
        shown = (text for tag, text in self.pieces if tag not in ("script", "style"))
        self.text = " ".join("".join(shown).split())
        self.people = json.loads(next(text for tag, text in self.pieces if tag == "script"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.pieces.append((self.tags[-1][0] if self.tags else None, text))


def test_the_job_writes_a_whole_page_and_its_figures(make_model, write_directory, tmmsb, tmp_path):
    scores = [{"k": k, "bic": -900.0 + k, "heldout": -9.0, "heldout_se": 0.125} for k in (2, 3)]
    model = make_model(
        people=12,
        messages=6000,
        names=ODD_NAMES,
        converged=False,
        iterations=3,
        objective=[-9.0, -5.0, -4.0],
        selection={"k": 3, "criterion": "bic", "at_edge": True, "scores": scores},
        input={"rows_read": 2077, "dropped": {"bounce": 77}},
    )
    output, figures = tmp_path / "report.html", tmp_path / "figures"
    listing = write_directory(model.people.to_pylist()[5:10], name=ODD_NAMES, department=ODD_NAMES)
    options = "--output", output, "--figures", figures, "--title", "<b>Ours</b>"
    options += "--directory", listing
    result = tmmsb("report", "--model", model.folder, *options)

    assert result.code == 0, result.err
    names = "B weighted-B groups groups-predicted departments observed predicted adjacency"
    names += " convergence k-bic k-heldout"
    assert {file.stem for file in figures.iterdir()} == set(names.split())
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in figures.iterdir())
    page = Page(output)
    for words in "<b>Ours</b>", "provisional", "edge of the range", "a bounce77", "all 12 people":
        assert words in page.text
    assert "matches 5 of 12 people" in result.out and "and 2 more" in result.out
    assert "In the mail but not in the directory: 7" in page.text
    assert all(name in page.text for name in ODD_NAMES)
    assert {person[0] for person in page.people} == set(model.people.to_pylist())
    assert [tag for tag, _ in page.tags].count("script") == 2
    links = [given[key] for _, given in page.tags for key in ("src", "href") if key in given]
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    ids = {given.get("id") for _, given in page.tags}
    assert all(link[1:] in ids for link in links if link[0] == "#")


def test_one_group_without_spark(make_model, tmp_path):
    model, output = make_model(k=1, variant="degree-corrected"), tmp_path / "r.html"
    code = (
        "import sys; from tmmsb_spark.cli.main import main; "
        "sys.exit(main(sys.argv[1:]) or 'pyspark' in sys.modules)"
    )
    options = "--model", str(model.folder), "--output", output
    subprocess.run([sys.executable, "-c", code, "report", *options], check=True)
    text = Page(output).text
    assert "shows no groups" in text
    assert "nan" not in text.lower().split()


def test_a_true_model_says_whom_the_search_covers(make_model, monkeypatch, tmp_path):
    monkeypatch.setattr("tmmsb_spark.report.page.MOST_PEOPLE", 70)
    model = make_model(people=90, k=3, messages=900, simulated=True, objective=[])
    write_report(model, str(tmp_path / "r.html"))
    page = Page(tmp_path / "r.html")
    assert len(page.people) == 70
    for words in "covers 70 of the 90 people", "Nothing was fitted":
        assert words in page.text


def test_a_list_that_is_cut_says_so(store, directory_of, monkeypatch, tmp_path):
    monkeypatch.setattr(report_page, "MOST_LISTED", 10)
    teams = np.repeat(np.arange(4), 30)
    B = np.where(np.eye(4), 0.1, 0.002)
    model = store(Parameters("degree-corrected", B, np.eye(4)[teams], np.ones(120)), 10_000)
    listed = np.where(np.arange(120) % 10 == 0, (teams + 1) % 4, teams)
    directory = directory_of(model, department=np.array(["A", "B", "C", "D"])[listed])
    write_report(model, str(tmp_path / "r.html"), directory=directory)
    assert "Show 5 more (the first 10 of 12 in all)" in Page(tmp_path / "r.html").text


def test_overwrite_replaces_a_report_and_nothing_else(make_model, tmmsb, tmp_path):
    output, notes = tmp_path / "r.html", tmp_path / "notes.html"
    job = "report", "--model", make_model(k=1).folder, "--output"
    notes.write_text("mine")
    assert tmmsb(*job, output).code == 0
    assert "--overwrite" in tmmsb(*job, output).err
    assert tmmsb(*job, output, "--overwrite", "--title", "Second").code == 0
    assert "Second" in Page(output).text
    assert tmmsb(*job, notes, "--overwrite").code == 2
    assert notes.read_text() == "mine"


def test_the_page_cannot_be_in_the_folder_of_figures(make_model, tmmsb, tmp_path):
    options = "--output", tmp_path / "out" / "r.html", "--figures", tmp_path / "out"
    result = tmmsb("report", "--model", make_model().folder, *options)
    assert result.code == 2 and "a folder of their own" in result.err
    assert not (tmp_path / "out").exists()


def test_a_model_of_the_first_release_gets_a_report_and_an_export(tmmsb, tmp_path):
    model = "--model", Path(__file__).parents[1] / "stored" / "model-1"
    assert tmmsb("report", *model, "--output", tmp_path / "r.html").code == 0
    assert "no standard errors of its own" in Page(tmp_path / "r.html").text
    assert tmmsb("export", *model, "--to", "csv", "--output", tmp_path / "people.csv").code == 0
    assert "membership_sd" in (tmp_path / "people.csv").read_text()


def test_too_many_pairs_are_refused_with_the_limit(make_model, tmmsb, monkeypatch, tmp_path):
    monkeypatch.setattr(refit, "MOST_PAIRS_REFITTED", 100)
    result = tmmsb("report", "--model", make_model().folder, "--output", tmp_path / "r.html")
    assert result.code == 2 and "limit of 100." in result.err
