"""With a key, nothing that a job writes or prints holds an address, a message id or the key."""

import io
import json
import re
from contextlib import chdir, redirect_stderr, redirect_stdout
from types import SimpleNamespace

import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.samples import as_rows, simulated
from tmmsb_spark import Advisor, InputError, TMMSBModel, read_messages
from tmmsb_spark.cli.main import main
from tmmsb_spark.people.pseudonyms import PseudonymKey

SECRET = "tangerine-walrus-quartz-lantern"
KEY = PseudonymKey(SECRET.encode())
KEYED = "--pseudonym-key", "in/key"
READING = *KEYED, "--aliases", "in/aliases.csv", "--exclude", "robot*"
# Parts of every address and message id, with and without an @, and of the key.
LEAK = re.compile(r"example\.com|\bp0\d\d\b|robot\b|oldname|badge|msgid|walrus", re.IGNORECASE)


def run(*argv):
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        code = main(argv)
    return SimpleNamespace(code=code, text=printed.getvalue())


def contents(file):
    """Parquet is compressed, so a search of its bytes would find nothing."""
    if file.suffix == ".parquet":
        return str(pq.read_table(file).to_pylist())
    return re.sub('base64,[^"]*', "", file.read_bytes().decode("latin-1"))


@pytest.fixture(scope="module")
def work(spark, tmp_path_factory):
    """A folder with a raw log in ``in``, and its ingested messages and model in ``out``."""
    folder = tmp_path_factory.mktemp("pseudonyms")
    (folder / "in").mkdir()
    truth, block = simulated(people=30, messages=400)
    rows = as_rows(block)
    rows += [("OldName@example.com", ["badge-77", "robot@example.com"])] * 3
    lines = [
        f"msgid-{n},2024-03-0{1 + n % 2}T09:{n % 60:02}:00Z,{sender},{';'.join(recipients)}"
        for n, (sender, recipients) in enumerate(rows)
    ]
    lines += ["msgid-bad,p001@example.com", "msgid-self,,p002@example.com,p002@example.com"]
    people = [f"p{n:03}@example.com" for n in range(31)]
    staff = [
        f"{a},Unit {g},Name {n}"
        for n, (a, g) in enumerate(zip(people, [*truth.groups, 0], strict=True))
    ]
    staff[1], staff[30] = f"{people[1]},Unit 0,{people[1]}", f"{people[30]},Unit 0,"
    files = {
        "p003@example.com.csv": ["message_id,timestamp,sender,recipients", *lines],
        "aliases.csv": ["oldname@example.com,p000@example.com"],
        "staff.csv": ["email,department,name", *staff],
        "key": [SECRET],
        "other": [SECRET[::-1]],
    }
    for name, content in files.items():
        (folder / "in" / name).write_text("\n".join(content) + "\n")
    log = "in/p003@example.com.csv"
    with chdir(folder):
        jobs = [
            run("ingest", log, *READING, "--output", "out/messages"),
            run("fit", "out/messages", "--k", "3", "--restarts", "1", "--output", "out/model"),
        ]
        assert [job.code for job in jobs] == [0, 0], jobs
        yield SimpleNamespace(folder=folder, log=log, rows=rows, jobs=jobs)


def test_ids_are_hashed_after_aliases_and_filters(work):
    messages = pd.read_parquet("out/messages").set_index("message_id")
    assert len(messages) == len(work.rows)
    sender, recipients = work.rows[7]
    assert messages.sender[KEY.message("msgid-7")] == KEY.person(sender)
    assert set(messages.recipients[KEY.message("msgid-7")]) == set(map(KEY.person, recipients))
    renamed = messages.loc[KEY.message("msgid-400")]
    assert renamed.sender == KEY.person("p000@example.com")
    assert list(renamed.recipients) == [KEY.person("badge-77")]


@pytest.mark.slow
def test_no_output_or_message_of_any_job_leaks(work):
    model, staff = ("--model", "out/model"), ("--directory", "in/staff.csv")
    raw, labels = (work.log, *READING), ("--labels", "in/staff.csv")
    draft = "--sender", "oldname@example.com", "--to", "p001@example.com", "badge-78"
    jobs = [
        run("ingest", *raw, "--preview"),
        run("score", *raw, *model, "--output", "out/scores"),
        run("recommend", *model, *READING[:4], *draft),
        run("evaluate", "out/messages", *KEYED, *model, *labels, "--output", "out/metrics"),
        run("nightly", *raw, "--store", "out/store", "--day", "2024-03-02", "--k", "3"),
        run("report", *model, *KEYED, *staff, "--output", "out/report.html"),
        run("export", *model, *KEYED, *staff, "--to", "gexf", "--output", "out/mail.gexf"),
    ]
    assert [job.code for job in jobs] == [0] * len(jobs), jobs
    for job in [*work.jobs, *jobs]:
        assert not LEAK.search(job.text), job.text
    assert f"{KEY.person('p000@example.com')} most likely writes" in jobs[2].text
    assert "matches 30 of 31 staff" in jobs[-1].text
    assert json.loads(contents(work.folder / "out/metrics/metrics.json"))["nmi"] > 0.5
    assert "Name 7" in contents(work.folder / "out/report.html")

    files = [file for file in (work.folder / "out").rglob("*") if file.is_file()]
    assert len(files) > 20 and LEAK.search(contents(work.folder / work.log))
    for file in files:
        leak = LEAK.search(f"{file.relative_to(work.folder)} {contents(file)}")
        assert not leak, (file, leak.string[max(0, leak.start() - 80) : leak.end() + 80])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("badge-1,badge-2\nbadge-2,badge-3\n", ("--sender-col", "from")),
        ("p001@example.com,p002@example.com\n", ("--sender-col", "from")),
        ("sender,recipients\nbadge-1,badge-2\n", ("--aliases", "in/circle.csv")),
    ],
)
def test_no_error_leaks(work, content, options):
    (work.folder / "in/faulty.csv").write_text(content)
    (work.folder / "in/circle.csv").write_text("badge-1,badge-2\nbadge-2,badge-1\n")
    result = run("ingest", "in/faulty.csv", *KEYED, *options, "--output", "never")
    assert result.code == 2 and not LEAK.search(result.text), result.text


@pytest.mark.slow
def test_another_key_or_none_is_refused(work, demo):
    model, output = ("--model", "out/model"), ("--output", "never")
    jobs = [
        ("score", work.log, *model, *output),
        ("evaluate", work.log, *model, *output),
        ("recommend", work.log, *model, *output),
        ("recommend", "--sender", "p001@example.com", *model),
        ("fit", work.log, "--warm-start", "out/model", *output),
        ("report", *model, "--directory", "in/staff.csv", *output),
        ("export", *model, "--directory", "in/staff.csv", "--to", "csv", *output),
    ]
    for job in jobs:
        for key, words in ((), "no key was given"), (("--pseudonym-key", "in/other"), "has id"):
            result = run(*job, *key)
            assert result.code == 2 and words in result.text, (job, result.text)
    plain = run("score", work.log, "--model", str(demo.folder / "model"), *KEYED, *output)
    assert plain.code == 2 and "made without a pseudonym key" in plain.text
    assert not (work.folder / "never").exists()


def test_ingested_pseudonyms_need_no_key(work):
    result = run("recommend", "out/messages", "--model", "out/model", "--output", "suggestions")
    assert result.code == 0 and "does not know" not in result.text, result.text


@pytest.mark.slow
def test_python_gives_the_same_ids_and_keeps_the_key_out_of_the_plan(work, spark, capsys):
    messages = read_messages(spark, work.log, pseudonym_key="in/key")
    messages.explain(extended=True)
    plan = capsys.readouterr().out
    assert (
        "pseudonymise" in plan and SECRET not in plan and SECRET.encode().hex() not in plan.lower()
    )
    model = TMMSBModel.load("out/model")
    assert model.transform(messages.limit(5)).where("unknown_people > 0").count() == 0
    raw = spark.createDataFrame(work.rows[:1], "sender string, recipients array<string>")
    with pytest.raises(InputError, match="pseudonym"):
        model.transform(raw)

    advisor = Advisor.load("out/model", pseudonym_key="in/key")
    suggested = str(advisor.suggest("p001@example.com", ["p002@example.com"]))
    assert f"p-{KEY.id}-" in suggested and not LEAK.search(suggested)
    with pytest.raises(InputError, match="no key was given"):
        Advisor.load("out/model")
