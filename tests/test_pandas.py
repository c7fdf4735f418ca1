"""A pandas DataFrame, as people have them, gives what the same messages give in Spark."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.samples import as_frame, as_rows, simulated
from tmmsb_spark import TMMSB, InputError, TMMSBEvaluator, compare, evaluate, select_k, track
from tmmsb_spark.readers.clean.dataframes import Cleaning

ROWS = as_rows(simulated(people=20, messages=190)[1])
MAIL = pd.DataFrame(ROWS, columns=["sender", "recipients"])
TIMED = MAIL.assign(timestamp=pd.date_range("2024-03-01", periods=len(MAIL), freq="7h"))
NINE = pd.Timestamp("2024-03-01 09:00", tz="UTC")


@pytest.fixture(scope="module")
def model(spark):
    return TMMSB(k=2, restarts=1, groupsOnly=True).fit(MAIL)


def cleaned(frame, zone="UTC", marks_bad_rows=False):
    rows = TMMSB()._rows(TMMSB()._in_spark(frame), zone)
    rows = Cleaning().batches(rows, marks_bad_rows).rows()
    return rows.selectExpr("sender", "recipients", "unix_seconds(timestamp)").collect()


def test_people_are_read_from_any_kind_of_cell(spark):
    cells = [
        (["B@x.org", None, pd.NA], ["b@x.org"]),
        (np.array(["b@x.org", "c@x.org"]), ["b@x.org", "c@x.org"]),
        ("Bo <b@x.org>; c@x.org", ["b@x.org", "c@x.org"]),
        ("['b@x.org', 'c@x.org']", ["b@x.org", "c@x.org"]),
        ({"b@x.org"}, ["b@x.org"]),
        ([{"name": "Bo", "address": "b@x.org"}], ["b@x.org"]),
        (np.array([2, np.nan], np.float32), ["2"]),
        ((2**62 + 1, 3), [str(2**62 + 1), "3"]),
        (2.0, ["2"]),
        ([], []),
        (np.nan, []),
    ]
    frame = pd.DataFrame({"sender": 1.0, "recipients": [cell for cell, _ in cells], 0: object()})
    frame.loc[len(frame)] = np.nan
    expected = [("1", people, None) for _, people in cells]
    assert cleaned(frame, marks_bad_rows=True) == [*expected, (None, None, None)]


@pytest.mark.parametrize(
    "time",
    [NINE.tz_convert("America/Lima"), pd.Timestamp("2024-03-01 18:00:00.000000001"), str(NINE)],
)
def test_a_time_without_a_zone_is_in_the_given_one(spark, time):
    frame = MAIL[:2].assign(timestamp=[time, None]).set_index("timestamp")
    assert [row[2] for row in cleaned(frame, zone="Asia/Tokyo")] == [NINE.timestamp(), None]


def test_answers_keep_the_order_and_the_index(spark, model):
    frame = MAIL[:6].set_axis([9, 9, 4, 3, 2, 1]).assign(subject="private")
    roles, in_spark = model.transform(frame), model.transform(as_frame(spark, ROWS[:6]))
    pd.testing.assert_frame_equal(roles[frame.columns], frame)
    assert roles.log_likelihood.tolist() == [row.log_likelihood for row in in_spark.collect()]
    assert TMMSBEvaluator().evaluate(roles) == pytest.approx(roles.log_likelihood.mean())

    later = TIMED[:99:-1].assign(message_id=list("abc") * 30)
    scores = model.score(later, recent=TIMED[:100])
    pd.testing.assert_frame_equal(scores[["message_id", "sender"]], later[["message_id", "sender"]])
    suggestions = model.recommend(frame.assign(recipients=None), top=2).suggestions
    assert suggestions.map(len).to_dict() == dict.fromkeys(frame.index, 2)


def test_what_is_no_table_of_messages_is_named(spark):
    with pytest.raises(InputError, match="no column 'sender'; the columns are From, recipients"):
        TMMSB().fit(MAIL.rename(columns={"sender": "From"}))
    with pytest.raises(InputError, match="two columns named 'sender'"):
        TMMSB().fit(MAIL[["sender", "sender", "recipients"]])
    with pytest.raises(InputError, match=r"are a str\. Give a Spark or a pandas"):
        TMMSB().fit("mail.csv")


@pytest.mark.slow
def test_every_other_function_takes_pandas(spark, model, tmp_path):
    expected = TMMSB(k=2, restarts=1, groupsOnly=True).fit(as_frame(spark, ROWS))
    np.testing.assert_allclose(model.B, expected.B)
    assert select_k(MAIL, [2], restarts=1, groupsOnly=True).summary["messages"] == len(MAIL)
    assert evaluate(MAIL, model, sample=10)["messages"] == len(MAIL)
    assert 2 in compare(TIMED, [2], methods=["degree-corrected"], restarts=1).k.tolist()
    assert track(TIMED, tmp_path, k=2, restarts=1).windows.messages.sum() == len(MAIL)
    assert model.place(MAIL[:1].assign(sender="new")).person.tolist() == ["new"]
    assert model.score(MAIL[:0]).empty


@pytest.mark.slow
def test_spark_is_started_where_none_is_running():
    code = (
        "import pandas as pd; from tmmsb_spark import TMMSB\n"
        "mail = pd.DataFrame({'sender': [1, 2, 3, 4] * 5, 'recipients': [2, 1, 4, 3] * 5})\n"
        "print(*TMMSB(k=2, restarts=1, groupsOnly=True).fit(mail).people.person)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "1 2 3 4\n", done.stderr
