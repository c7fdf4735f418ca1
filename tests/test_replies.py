"""What a log says of replies reaches the model, and nothing is claimed where it says nothing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tmmsb_spark import TMMSB, evaluate, read_messages
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import read_model

STORED = Path(__file__).parent / "stored"
COLUMNS = ["timestamp", "sender", "recipients", "is_reply"]


def mail():
    """Questions come hourly. Answers come a week late and add someone, so no rule could tell."""
    rows, start = [], pd.Timestamp("2024-01-01")
    for n in range(60):
        asker, helper, other = f"a{n % 3}", f"h{n % 4}", f"h{(n + 1) % 4}"
        time = start + pd.Timedelta(hours=n)
        rows.append((time, asker, [helper], False))
        rows.append((time + pd.Timedelta(days=7), helper, [asker, other], True))
    return pd.DataFrame(rows, columns=COLUMNS)


def summed(model, table):
    found = np.zeros((len(model.people),) * 2)
    for senders, recipients, counts in model.pair_counts(table):
        np.add.at(found, (senders, recipients), counts)
    return found


def by_hand(rows, people):
    found = pd.DataFrame(0.0, people, people)
    for sender, recipients in zip(rows.sender, rows.recipients, strict=True):
        found.loc[sender, recipients] += 1 / len(recipients)
    return found.to_numpy()


def fitted(rows):
    return TMMSB(k=2, restarts=1, maxIter=2, groupsOnly=True).fit(rows)


def test_the_tables_equal_the_messages_counted_by_hand(spark):
    rows = mail().astype({"is_reply": "boolean"})
    rows.loc[100:, "is_reply"] = None
    model = fitted(rows)
    stored, people = model._stored, model.people.person.tolist()
    assert stored.info["marks"] == {"new": 50, "replies": 50}
    expected = {"conversations": rows, "openings": rows[:100:2], "unmarked": rows[100:]}
    for table, own in expected.items():
        np.testing.assert_allclose(summed(stored, table), by_hand(own, people))

    metrics = evaluate(rows, model)
    assert metrics["openings"]["messages"] == 50 and metrics["openings"]["reply_share"] == 0.5
    assert metrics["openings"]["are_marked"] and metrics["tasks"]["openings_are_marked"]


@pytest.mark.slow
def test_a_column_of_parents_serves_too_and_without_one_there_are_no_openings(spark):
    rows = mail()
    parents = rows.pop("is_reply").map({True: "m1", False: None})
    silent, told = fitted(rows), fitted(rows.assign(in_reply_to=parents))
    assert silent._stored.table("openings") is None
    stored = told._stored
    assert summed(stored, "openings").sum() == 60 and stored.table("unmarked") is None


def test_masked_subjects_do_not_make_every_message_new(spark, tmp_path, caplog):
    lines = [f"p{n}@x.org,q@x.org,{n:032x}\n" for n in range(500)]
    (tmp_path / "log.csv").write_text("".join(["from,to,subject\n", *lines]))
    assert read_messages(spark, tmp_path / "log.csv").where("is_reply IS NOT NULL").isEmpty()
    assert "taken as masked" in caplog.text


@pytest.mark.parametrize("name", ["model-3", "model-4"])
def test_guessed_openings_are_kept_and_never_offered(name, tmp_path):
    read_model(str(STORED / name)).copy_to(Location.of(tmp_path))
    for model in read_model(str(STORED / name)), read_model(str(tmp_path)):
        assert "openings" in model.tables() and model.table("openings") is None
        assert not list(model.pair_counts("openings"))
        np.testing.assert_allclose(summed(model, "conversations").sum(axis=1), model.sent)
