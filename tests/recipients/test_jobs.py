import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from tests.recipients.office import HOUR, as_mail, later_rows, office
from tests.samples import address, as_frame, as_rows, write_csv
from tmmsb_spark import TMMSB, Advisor, InputError, TMMSBModel
from tmmsb_spark.engine.packed_log import pack
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.recipients import batch
from tmmsb_spark.recipients.training.train import train_recipients
from tmmsb_spark.storage.files import Location

STRANGER = "new@example.com"


def write_rows(path, rows):
    lines = [f"{i},{pd.Timestamp(t, unit='s')},{s},{';'.join(to)}" for i, t, s, to in rows]
    path.write_text("\n".join(["message_id,timestamp,sender,recipients", *lines]) + "\n")
    return path


def test_one_draft_is_explained_without_spark():
    sender, (given, forgotten) = max(
        pairs := [(s, tuple(r)) for s, r in as_rows(office().earlier) if len(r) == 2],
        key=pairs.count,
    )
    argv = ["recommend", "--model", office().path, "--sender", sender.upper()]
    script = (
        "import sys; from tmmsb_spark.cli.main import main; "
        f"main({[*argv, '--to', given, STRANGER]}); assert 'pyspark' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    best = done.stdout.splitlines()[3]
    assert best.startswith(forgotten) and "on earlier messages with some of these" in best
    assert f"does not know {STRANGER}" in done.stderr


@pytest.mark.parametrize(
    "words, cause",
    [
        ("recommend", "give drafts"),
        ("recommend --to a", "--to needs --sender"),
        ("recommend --sender a --output x", "prints one answer"),
        ("recommend --sender ;", "names nobody"),
        ("recommend --sender a --top 1001", "from 1 to 1000"),
        ("recommend --sender a --recent missing.csv", "missing.csv"),
        ("score a --recent b --history frozen --output x", "history alone"),
    ],
)
def test_wrong_options(tmmsb, words, cause):
    result = tmmsb(*words.split(), "--model", office().path)
    assert result.code == 2 and cause in result.err


@pytest.mark.parametrize("table", ["people", "history", "network", "calibration"])
def test_a_damaged_table_is_named_as_damage(tmmsb, tmp_path, table):
    model = shutil.copytree(office().path, tmp_path / "model")
    file = model / table / "part-00000.parquet"
    file.write_bytes(file.read_bytes()[::-1])
    result = tmmsb("recommend", "--model", model, "--sender", address(1))
    assert result.code == 2 and "damaged" in result.err


def test_one_draft_refuses_memberships_that_the_jobs_refuse(tmmsb, tmp_path):
    model = shutil.copytree(office().path, tmp_path / "model")
    people = pd.read_parquet(model / "people")
    people.assign(membership=people.membership * 2).to_parquet(model / "people/part-00000.parquet")
    result = tmmsb("recommend", "--model", model, "--sender", address(1))
    assert result.code == 2 and "sum to 1" in result.err


def test_unknown_people_and_rows_that_are_no_message(spark):
    usual = as_rows(office().earlier)[-1]
    everyone = (address(0), [address(i) for i in range(1, 60)])
    odd = [
        (usual[0], [*usual[1], STRANGER]),
        (STRANGER, usual[1]),
        (None, usual[1]),
        (usual[0], []),
    ]
    frame = as_frame(spark, [usual, *odd, everyone]).coalesce(1)
    scores = batch.score(frame, office().model).rows().collect()
    assert [row.unknown_people for row in scores] == [0, 1, 1, 0, 0, 0]
    assert [row.surprise is None for row in scores] == [False, False, False, True, True, False]
    assert scores[1].least_expected == STRANGER and scores[1].surprise > scores[0].surprise
    assert sum(scores[2].role) == pytest.approx(1) and scores[4].role is None
    assert scores[3].sender is None and scores[3].timestamp is None
    drafts = batch.recommend(frame, office().model, 3).rows().collect()
    assert [len(row.suggestions) for row in drafts] == [3, 3, 3, 3, 3, 0]


@pytest.mark.slow
def test_batch_answers_are_an_advisors_who_has_seen_only_earlier_mail(spark, monkeypatch):
    monkeypatch.setattr(batch, "_shard_count", lambda *_: 3)
    rows, model = later_rows(), TMMSBModel.load(office().path)
    recent, shuffled = as_mail(spark, rows[:120]), as_mail(spark, rows[:99:-1]).repartition(3)
    scores = {row.message_id: row for row in model.score(shuffled, recent).collect()}
    drafts = model.recommend(shuffled, 4, as_mail(spark, rows)).collect()
    suggestions = {row.message_id: row.suggestions for row in drafts}
    advisor = Advisor.load(model)
    for first in range(0, len(rows), 3):  # three messages share each time
        for key, time, sender, recipients in rows[first : first + 3]:
            if key in scores:
                found, row = advisor.check(sender, recipients), scores.pop(key)
                assert row.surprise == pytest.approx(found.surprise, abs=1e-4)
                assert (row.least_expected, row.reason, row.unknown_people) == found[1:]
                assert (row.timestamp.timestamp(), row.recipients) == (time, recipients)
                wanted = advisor.suggest(sender, recipients, 4)
                assert [s.person for s in suggestions[key]] == [s.person for s in wanted]
                assert suggestions[key][0].score == pytest.approx(wanted[0].score, rel=1e-4)
        for _, time, sender, recipients in rows[first : first + 3]:
            advisor.observe(sender, recipients, time)
    assert not scores


def test_no_rows_give_no_answers_and_a_wrong_history_is_refused(spark):
    model, nothing = TMMSBModel.load(office().path), as_mail(spark, later_rows(3)).limit(0)
    assert model.score(nothing, as_mail(spark, later_rows(3))).count() == 0
    with pytest.raises(InputError, match="Choose from: live, frozen"):
        model.score(nothing, history="stale")


def test_the_jobs_write_their_tables(spark, tmmsb, tmp_path):
    time, thread = later_rows(1)[0][1], [address(2), STRANGER]
    recent = write_rows(
        tmp_path / "recent.csv", [(i, time + i, address(1), thread) for i in (1, 2)]
    )
    rows = [("reply", time + HOUR, address(1), thread), ("draft", time + 9, address(1), thread[:1])]
    mail, model = write_rows(tmp_path / "mail.csv", rows), ["--model", office().path]

    live = [*model, "--recent", recent]
    assert tmmsb("recommend", mail, *live, "--top", 2, "--output", tmp_path / "r").code == 0
    first, second = pd.read_parquet(tmp_path / "r").set_index("message_id").suggestions["draft"]
    assert first["person"] == STRANGER and first["score"] >= second["score"]
    printed = tmmsb("recommend", *live, "--sender", address(1), "--to", address(2)).out
    assert printed.splitlines()[3].startswith(STRANGER)

    since = ["--since", str(pd.Timestamp(time + 5, unit="s"))]  # which leaves --recent whole
    assert tmmsb("score", mail, *live, *since, "--output", tmp_path / "live").code == 0
    summary = tmmsb("score", mail, *model, "--history", "frozen", "--output", tmp_path / "s").out
    frozen, live = (pd.read_parquet(tmp_path / n).set_index("message_id") for n in ("s", "live"))
    assert live.surprise["reply"] < 1 < frozen.surprise["reply"]
    assert frozen.reason["reply"].startswith(STRANGER) and frozen.reason["reply"] in summary
    assert json.loads((tmp_path / "s/_score.json").read_text())["with_unknown_people"] == 1


@pytest.mark.parametrize(
    "days, words", [(-9, ["has seen"]), (1, []), (9, ["lacks"]), (90, ["too old", "lacks"])]
)
def test_mail_that_the_rates_do_not_cover_is_warned_of(spark, monkeypatch, days, words):
    warnings, (key, time, *message) = [], later_rows(1)[0]
    monkeypatch.setattr(batch.logger, "warning", warnings.append)
    batch.score(as_mail(spark, [(key, time + days * 24 * HOUR, *message)]), office().model)
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_training_on_spark_stores_what_one_process_does(spark, tmp_path):
    found = office()
    rows = [(*row, time) for row, time in zip(as_rows(found.earlier), found.times, strict=True)]
    frame = spark.createDataFrame(pd.DataFrame(rows, columns=["sender", "recipients", "timestamp"]))
    with pack(frame.repartition(3)) as log:
        entry = train_recipients(log, found.model.parameters, FitOptions(), Location.of(tmp_path))
    assert entry["recipients"]["uses_history"]
    assert entry["recipients"]["horizon_days"] == pytest.approx(25, abs=0.5)
    for name in "history", "network":
        expected = pd.read_parquet((found.model.folder / name).path)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / name), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("added, is_kept", [(24, True), (400, False)])
def test_a_warm_start_trains_again_once_the_log_has_grown(spark, tmp_path, added, is_kept):
    def fit(rows, name, **options):
        mail = as_mail(spark, rows)
        TMMSB(k=2, restarts=1, maxIter=3, **options).fit(mail).save(str(tmp_path / name))
        return (pd.read_parquet(tmp_path / name / t) for t in ("network", "calibration", "history"))

    rows = later_rows(1500 + added)
    *trained, history = fit(rows[:1500], "cold")
    *again, new_history = fit(rows, "warm", warmStart=str(tmp_path / "cold"))
    for old, new in zip(trained, again, strict=True):
        assert (old.to_json() == new.to_json()) == is_kept
    assert len(new_history) > len(history)
    Advisor.load(tmp_path / "warm").check(*rows[-1][2:])


@pytest.mark.slow
def test_one_draft_with_recent_mail_starts_its_own_session(tmp_path):
    recent = write_csv(tmp_path / "recent.csv", [(address(1), [address(2), "new@example.org"])] * 3)
    draft = "--sender", address(1), "--to", address(2), "--recent", recent
    command = [sys.executable, "-m", "tmmsb_spark", "recommend", "--model", office().path, *draft]
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "new@example.org" in result.stdout
