"""Exports that arrive on different nights leave what one reading of them all would give."""

from datetime import date

import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.nightly.days import HEADER
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.reading import open_log
from tmmsb_spark.storage.files import Location
from tmmsb_spark.workflows.nightly.intake import take_in as add
from tmmsb_spark.workflows.nightly.mail import StoredMail
from tmmsb_spark.workflows.nightly.request import ReadingRecord
from tmmsb_spark.workflows.nightly.store import Store

NO_IDS = "timestamp,sender,recipients\n"


@pytest.fixture
def take_in(spark, tmp_path):
    """Gives only these files to the store, and returns all that it then holds."""

    def take_in(files, changed_flags=(), on_driver=True, **given):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        store, options = Store(Location.of(tmp_path / "store")), ReadOptions(**given)
        opened = open_log(spark, [tmp_path / name for name in files], options, on_driver=on_driver)
        with store.locked(), opened as log:
            mail = StoredMail(spark, store, "UTC", None, ReadingRecord(store, options).filters())
            add(mail, log, changed_flags)
        rows = pd.concat(map(pd.read_parquet, tmp_path.glob("store/mail/*/*.parquet")))
        assert mail.size()["messages"] == len(rows)
        return rows.sort_values(["message_id", "sender", "timestamp"], ignore_index=True)

    return take_in


def office(name):
    return HEADER + "".join(f"{i},2024-12-02,{name}{i}@x.org,hq@x.org\n" for i in range(20))


def test_a_late_export_adds_its_own_messages_and_unites_its_copies(take_in, tmp_path, monkeypatch):
    monkeypatch.setattr("tmmsb_spark.workflows.nightly.mail._TASK_MESSAGES", (20, 20))
    first = {
        "east.csv": office("east"),
        "copies.csv": HEADER
        + "fewer,2024-12-02T09:00:00Z,ana@x.org,ben@x.org;cho@x.org\n"
        + "more,2024-12-02T09:30:00Z,ana@x.org,ben@x.org\n"
        + "midnight,2024-12-02T23:59:00Z,ana@x.org,ben@x.org\n"
        + "reused,2024-12-01T01:00:00Z,ana@x.org,ben@x.org\n"
        + "alias,2024-12-02T10:00:00Z,old@x.org,ben@x.org\n",
        "plain.csv": NO_IDS + "2024-12-02T11:00:00Z,eve@x.org,ben@x.org;cho@x.org\n",
    }
    assert len(take_in(first)) == 26
    note = tmp_path / "store/mail/date=2024-12-02/note.txt"
    note.write_text("mine")
    (tmp_path / "aliases").write_text("old@x.org,new@x.org\n")
    late = {
        "west.csv": office("west"),
        "copies.csv": HEADER
        + "fewer,2024-12-02T09:00:00Z,ana@x.org,dev@x.org\n"
        + "more,2024-12-02T09:29:00Z,ana@x.org,cho@x.org;dev@x.org\n"
        + "midnight,2024-12-03T00:01:00Z,ana@x.org,cho@x.org\n"
        + "reused,2024-12-03T01:00:00Z,ana@x.org,cho@x.org\n"
        + "alias,2024-12-02T10:00:00Z,old@x.org,ben@x.org\n",
        "overlap.csv": first["plain.csv"] + "2024-12-02T12:00:00Z,eve@x.org,ben@x.org\n",
    }
    rows = take_in(late, on_driver=False, aliases=tmp_path / "aliases")
    assert len(rows) == 48 and rows.message_id.str.fullmatch(r"\d+").sum() == 40
    by_id = rows.set_index("message_id")
    assert sorted(by_id.recipients["fewer"]) == ["ben@x.org", "cho@x.org", "dev@x.org"]
    assert sorted(by_id.recipients["more"]) == ["ben@x.org", "cho@x.org", "dev@x.org"]
    assert sorted(by_id.recipients["midnight"]) == ["ben@x.org", "cho@x.org"]
    assert note.read_text() == "mine"
    assert by_id.timestamp["more"].minute == 29
    assert len(by_id.loc["reused"]) == 2 and (rows.sender == "eve@x.org").sum() == 2

    (tmp_path / "store/_input.json").unlink()  # so that every message is compared
    again = take_in(late, ["--id-col"], aliases=tmp_path / "aliases")
    assert again.astype(str).equals(rows.astype(str))


def test_days_stored_without_the_mark_of_a_reply_go_on_and_gain_it(take_in, tmp_path):
    def line(name, day, *more):
        return ",".join([name, f"2024-12-0{day}T09:00:00Z", "ana@x.org", "ben@x.org", *more]) + "\n"

    take_in({"old.csv": HEADER + line("a", 1) + line("b", 2) + line("c", 2)})
    for file in tmp_path.glob("store/mail/*/*.parquet"):
        rows = pq.read_table(file).drop_columns("is_reply")
        pq.write_table(rows, file, use_deprecated_int96_timestamps=True)
    header = HEADER.replace("\n", ",subject\n")
    rows = take_in({"new.csv": header + line("b", 2, "Re: plan") + line("d", 3, "plan")})
    assert rows.is_reply.astype("boolean").tolist() == [pd.NA, True, pd.NA, False]


def test_logs_that_another_option_reads_as_other_mail_are_refused(take_in):
    take_in({"east.csv": office("east")})
    with pytest.raises(InputError, match=r"another --sender-col.*2024-12-02"):
        swapped = {"sender_col": "recipients", "recipients_col": "sender"}
        take_in({"east.csv": office("east")}, ["--sender-col"], **swapped)


def test_rows_that_an_earlier_release_joined_on_their_date_are_not_stored_again(spark, take_in):
    microseconds = pd.Timestamp(date(2024, 12, 2)).value // 1000
    (name,) = spark.sql(f"select lower(hex(xxhash64('ana@x.org', '{microseconds}')))").first()
    take_in({"old.csv": f"{HEADER}{name},2024-12-02,ana@x.org,ben@x.org;cho@x.org\n"})
    rows = "".join(f"2024-12-02,ana@x.org,{person}@x.org\n" for person in ("ben", "cho"))
    assert list(take_in({"rows.csv": NO_IDS + rows}).message_id) == [name]
