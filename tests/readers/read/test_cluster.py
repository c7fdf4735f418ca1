"""The executors, each with a piece of a log, find what one process does."""

import json
import random

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality

from tests.storage.mounts import mount
from tmmsb_spark.engine import parts
from tmmsb_spark.engine.packed_log import named_parts
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read import scans
from tmmsb_spark.readers.reading import open_log

HEADER = "message_id,timestamp,sender,recipients\n"


def clean_rows(count, prefix="m"):
    return "".join(
        f"{prefix}{i},2024-01-01T00:00:00,p{i % 7}@x,q@x;r@x;q@x\n" for i in range(count)
    )


def assert_same(log, other):
    assert len(log.timed) > 20
    assert log.timed == other.timed
    assert log.counts == other.counts


def test_on_random_gateway_records(write, read, spread):
    draw = random.Random(0)
    people = ["a@x", "Ben <b@x>", "prvs=1=a@x", "c+1@x", "c@x", "mailer-daemon@x", "", None]
    records = [
        {
            "messageId": draw.choice([f"<{draw.randrange(60)}>"] * 9 + [None]),
            "aggregateId": draw.choice([None, None, f"e{number % 50}"]),
            "timestamp": 1717402200 + draw.choice([0, 0, 0, 1, 2, 7]) * 86_400 + number,
            "senderHeader": draw.choice(people),
            "senderEnvelope": draw.choice([*people, "<>"]),
            "recipients": draw.choice(people),
            "action": draw.choice(["Acc", "Acc", "Rej"]),
        }
        for number in range(400)
    ]
    path = write("siem.json", "\n".join(map(json.dumps, records)))
    assert_same(read(path, join_plus_tags=True), spread(path, join_plus_tags=True))


@pytest.mark.slow
def test_on_random_server_lines(write, read, spread):
    draw, lines = random.Random(0), []
    for number in range(150):
        queue, copy = f"AAAA{number % 40}", f"AAAA{(number + 1) % 40}"
        name, sender = draw.choice(["", f"<{number // 3}>"]), draw.choice(["a@x", "a@x", "b@x", ""])
        postfix = [
            "client=c",
            f"message-id={name}",
            draw.choice([f"from=<{sender}>, size=1"] * 5 + ["milter-reject: 4.7.1"]),
            f"to=<p{number % 5}@x>, orig_to=<p0@x>, relay=r, status=sent (queued as {copy})",
            "removed",
        ]
        sendmail = [
            f"from={draw.choice(['a', '<a@x>'])}, size=1, nrcpts={number % 7}, msgid={name}",
            "to=b,c@x, mailer=relay, relay=[127.0.0.1], stat=Sent",
        ]
        texts = draw.choice(
            [
                [f"mx postfix/x[1]: {queue}: {text}" for text in postfix],
                [f"mx postfix/x[1]: {queue}: {text}" for text in postfix],
                [f"mx sendmail[1]: BBBB{number}: {text}" for text in sendmail],
                [f"1sE2kW-000{number:03}-1c <= d@x id={number // 2} for e@x"],
            ]
        )
        lines += [
            f"2024-06-{1 + number // 10:02} 08:0{number % 10 // 2}:00 {text}" for text in texts
        ]
    path = write("log", "\n".join(lines))
    assert_same(read(path, timezone="Europe/Paris"), spread(path, timezone="Europe/Paris"))


def test_parquet_and_a_long_log(write, preview, tmp_path):
    times = pd.to_datetime(["2024-07-01 12:00"] * 5000, utc=True)
    frame = pd.DataFrame({"from": 1.0, "to": [[2, 3]] * 5000, "time": times})
    frame.assign(id=range(5000)).to_parquet(tmp_path / "log.parquet")
    assert preview(tmp_path).timed == [("1>2,3", "2024-07-01 12:00:00")] * 1000


def test_what_the_head_did_not_show(write, read, spread):
    late = (
        'm1,,p1@x,z@x\nn1,02/03/2024,Ana <A@x>,b@x\nn2,13/03/2024,a@x,"b@x,\n c@x"\n,,zoë@x,b@x\n'
    )
    late += "n3,,prvs=1=b@x,a@x\nn3,,,c@x\nlost,,a@x,\n"
    path = write("log.csv", (HEADER + clean_rows(3000) + late).encode("cp1252"))
    log = spread(path)
    assert_same(log, read(path))
    assert len(log.rows) == 3004
    assert "b@x>a@x,c@x" in log.pairs and log.counts["ids_rewritten"] == {"batv": 1}
    assert {"p1@x>q@x,r@x,z@x", "a@x>b@x", "a@x>b@x,c@x", "zoë@x>b@x"} < set(log.pairs)
    assert log.times["n1"] == "2024-03-02 00:00:00"
    assert log.counts["examples"]["no_recipient"][0]["place"] == "line 3009"


@pytest.mark.slow
def test_a_cut_within_a_quoted_field(write, read, spread):
    body = "\n".join(f"z{i},,z@x,y@x" for i in range(9000))
    rows = clean_rows(2000).replace("\n", ",\n") + f'x,,a@x,b@x,"{body}"\n'
    path = write("log.csv", HEADER.replace("\n", ",body\n") + rows)
    assert_same(spread(path), read(path))


@pytest.mark.slow
def test_pieces_keep_their_line_numbers_and_activity_is_counted_over_all(write, spread):
    lines = [json.dumps({"id": i, "from": "a", "to": [f"p{i % 1400}"]}) for i in range(3000)]
    lines[2500] = "{broken"
    log = spread(write("log.jsonl", "\n".join(lines)), min_activity=3)
    assert log.pairs == sorted([f"a>p{i}" for i in range(200)] * 3)
    assert log.counts["examples"]["bad_line"][0]["place"] == "line 2501"


@pytest.mark.slow
def test_files_travel_to_executors_that_cannot_reach_them(write, spread, monkeypatch):
    monkeypatch.setattr(scans, "runs_on_driver", lambda spark: False)
    path = write("log.csv", HEADER + clean_rows(3))
    assert len(spread(path).rows) == 3
    monkeypatch.setattr(scans, "MAX_SENT", 10)
    with pytest.raises(InputError, match="file://PATH"):
        spread(path)


@pytest.mark.slow
def test_files_that_only_hadoop_reaches(spark, write, read, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(scans, "TASK_BYTES", (10_000, 50_000))
    write("large.csv", (HEADER + clean_rows(2000) + "x,,zoë@x,b@x").encode("cp1252"))
    write("_odd.csv", HEADER + clean_rows(2, "n"))
    write("b.mbox", "From - \nFrom: c@x\nTo: d@x\n\n")
    times = pd.to_datetime(["2024-07-01 12:00"]).as_unit("ns")
    (tmp_path / "more").mkdir()
    pd.DataFrame({"from": [1], "to": [2], "time": times}).to_parquet(tmp_path / "more/a.parquet")
    log = opened(mount(spark, tmp_path), timezone="Asia/Tokyo")
    assert log.timed == read(tmp_path, timezone="Asia/Tokyo").timed
    assert ("1>2", "2024-07-01 03:00:00") in log.timed


def spelled(parts):
    rows = []
    for named in parts.collect():
        block, names = named.batch.block, np.array(named.names.to_pylist())
        assert set(block.senders) | set(block.recipients) == set(range(len(names)))
        lists = np.split(names[block.recipients], block.starts[1:-1])
        rows += map(str, zip(named.batch.times, names[block.senders], lists, strict=True))
    return sorted(rows)


@pytest.mark.slow
@pytest.mark.parametrize("reader", ["opened", "spread"])
def test_every_form_holds_the_same_messages_and_the_cache_is_freed(spark, write, request, reader):
    request.getfixturevalue(reader)
    path = write("log.csv", HEADER + clean_rows(600) + "x,,z@x,\ny,2024-02-01 03:04:05.5Z,a@x,b@x")
    cached = spark.sparkContext._jsc.getPersistentRDDs().keySet()
    with open_log(spark, path, ReadOptions(), for_fit=True) as log:
        assert spelled(log.named) == spelled(named_parts(log.messages))
        columns = "message_id", "double(timestamp) AS time", "sender", "recipients", "is_reply"
        frames = log.direct.rows(), log.messages.selectExpr(*columns)
        assert_df_equality(*frames, ignore_nullable=True, ignore_row_order=True)
    assert cached.containsAll(spark.sparkContext._jsc.getPersistentRDDs().keySet())


def test_a_small_log_opened_for_a_fit_sends_its_whole_messages_only_if_asked(
    spark, write, monkeypatch
):
    sent, lasting_broadcast = [], parts.lasting_broadcast
    monkeypatch.setattr(
        parts,
        "lasting_broadcast",
        lambda *given: sent.append(given) or lasting_broadcast(*given),
    )
    path = write("log.csv", HEADER + clean_rows(20))
    with open_log(spark, path, ReadOptions(), for_fit=True) as log:
        assert (log.labels, log.counts()["messages_kept"], len(sent)) == (None, 20, 1)
        assert log.messages.count() == log.direct.rows().count() == 20
        assert len(sent) == 2
