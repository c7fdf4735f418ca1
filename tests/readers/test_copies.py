"""Overlapping exports and copied files count once, and nothing else is joined."""

import gzip
import zipfile

import pandas as pd
import pytest

from tmmsb_spark.readers.read import pieces

LISTS = "date,from,recipients\n"


def minutes(first, last):
    times = pd.date_range("2024-06-13", periods=last, freq="min")[first:]
    return "".join(f"{time},p{time.minute % 7}@x,q@x;r@x\n" for time in times)


def test_overlapping_exports_without_ids(write, read, spread, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_ROWS_A_BATCH", 100)
    write("a.csv", LISTS + minutes(0, 600))
    write("b.csv", LISTS + minutes(400, 900).replace("q@x;r@x", "R@x;q@x"))
    log, by_executors = read(tmp_path), spread(tmp_path)
    assert (log.counts["messages_kept"], log.counts["rows_merged"]) == (900, 200)
    assert (log.timed, log.counts) == (by_executors.timed, by_executors.counts)
    assert all(name.endswith("-1") for name in by_executors.times)


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        (["2024-06-13 09:00,a,b;c"] * 2, 1),
        (["2024-06-13 09:00,a,b;c", "2024-06-13 09:00,a,b"], 2),
        (["2024-06-13 09:00,a,b", "2024-06-13 09:00,c,b", "2024-06-13 09:01,a,b"], 3),
        (["2024-06-13,a,b;c"] * 2, 2),
        ([",a,b;c"] * 2, 2),
        (["2024-06-13T00:00:00,a,b"] * 2, 2),
        (["2024-06-13T00:00:00,a,b"] * 2 + ["2024-06-13T09:00:00,a,b"], 2),
        (["2024-06-13T00:00:00,a,b"] * 600 + ["2024-06-13T09:00:00,a,b"], 2),
        (["2024-06-13,a,b"] * 2 + ["2024-06-13T09:00:00,a,b"], 3),
    ],
)
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_only_a_time_of_day_joins_rows(write, read, rows, kept, zone):
    assert len(read(write("log.csv", LISTS + "\n".join(rows)), timezone=zone).rows) == kept


def test_a_message_is_one_in_tables_of_both_kinds(write, read, tmp_path):
    write("lists.csv", LISTS + "2024-06-13 09:00,a@x,b@x;c@x\n")
    write("pairs.csv", "date,from,to\n2024-06-13 09:00,a@x,c@x\n2024-06-13 09:00,a@x,b@x\n")
    log = read(tmp_path)
    assert (log.pairs, log.counts["rows_merged"]) == (["a@x>b@x,c@x"], 2)


def test_a_count_is_that_many(write, read):
    path = write("log.csv", "date,from,to,count\n2024-06-13 09:00,a@x,b@x,3\n")
    assert read(path).pairs == ["a@x>b@x"] * 3


@pytest.mark.parametrize("rows", [2, 9000])
def test_files_with_the_same_bytes_are_one(write, read, tmp_path, rows):
    text = "from,to\n" + "a@x,b@x\n" * rows
    write("one/a.csv", text)
    write("one/alike.csv", text[:-4] + "c@x\n")
    write("two/a (copy).csv", text)
    with zipfile.ZipFile(tmp_path / "two/all.zip", "w") as archive:
        archive.writestr("a.csv", text)
    log = read([tmp_path / "one", tmp_path / "two"])
    assert (len(log.rows), log.counts["files_skipped"]) == (2 * rows, 2)
    assert "a (copy).csv is a copy of" in log.summary


def test_a_small_file_and_its_packed_copy_are_one(write, read, tmp_path):
    write("a.csv.gz", gzip.compress(write("a.csv", "from,to\na@x,b@x\n").read_bytes()))
    assert read(tmp_path).pairs == ["a@x>b@x"]


def test_a_draft_does_not_stand_for_its_sent_copy(write, read, tmp_path):
    for folder in "Drafts", "Sent":
        write(f"{folder}/1.eml", "From: a@x\nTo: b@x\n\nhi")
    assert read(tmp_path).pairs == ["a@x>b@x"]


def test_partitions_without_times_are_no_copies(write, read, tmp_path):
    for day in "13", "14":
        write(f"date=2024-06-{day}/part.csv", "from,to\na@x,b@x\n")
    assert read(tmp_path).pairs == ["a@x>b@x"] * 2
