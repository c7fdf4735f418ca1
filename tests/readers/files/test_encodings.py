"""Ids are decoded rightly, or the job stops. Other text may be damaged."""

import json

import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.detect import sniffing
from tmmsb_spark.readers.files.small_tables import read_rows

PLAIN = "ana@x.org,ben@x.org,Minutes\n"
LONG = PLAIN.replace("Minutes", "Minutes " * 125)  # 1 KB
RUSSIAN = "Иван,Пётр,\nАнна,Олег,\n"
HEADER = "from,to,subject\n"


@pytest.mark.parametrize(
    ("encoding", "rows"),
    [
        ("cp1252", "Bjørn,Åsa,\nFrançois,Zoë,\n"),
        ("cp1252", "Núñez,b,\n"),
        ("cp1252", "É.,b,\n"),
        ("cp1251", RUSSIAN),
        ("koi8-r", RUSSIAN),
        ("gbk", "王伟,李娜,\n张敏,刘洋,\n"),
    ],
)
def test_a_few_names_among_much_ascii_tell_the_encoding(write, read, encoding, rows):
    log = read(write("log.csv", (HEADER + PLAIN * 3000 + rows).encode(encoding)))
    expected = {row.lower().rstrip(",").replace(",", ">") for row in rows.splitlines()}
    assert set(log.pairs) == expected | {"ana@x.org>ben@x.org"}
    assert "--encoding" in log.notes


@pytest.mark.parametrize(
    "text",
    [
        HEADER + RUSSIAN,
        HEADER + "\n" + RUSSIAN,
        "id,from,to\nодин,a,b\n",
        json.dumps([{"from": "Иван", "to": "Пётр"}], ensure_ascii=False),
        "From: a@x\nTo: иван@x\n\n",
        "2024-01-03T00:00:01Z mx postfix/smtp[1]: AAAAA1: to=<иван@x>, relay=r, status=sent\n",
    ],
)
def test_an_id_that_cannot_be_decoded_stops_the_job(write, read, text):
    with pytest.raises(InputError, match=r"log holds an id .* --encoding"):
        read(write("log", text.encode("cp1251")), encoding="utf-8")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_accent_may_come_late(write, read, encoding):
    path = write("log.csv", (HEADER + LONG * 1500 + "Zoë,José,\n").encode(encoding))
    assert read(path).pairs[-1] == "zoë>josé"


def test_an_accent_that_is_out_of_reach_stops_the_job(write, read, monkeypatch):
    monkeypatch.setattr(sniffing, "ENCODING_REACH", 0)
    path = write("log.csv", (HEADER + LONG * 300 + RUSSIAN).encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        read(path)
    assert read(path, encoding="cp1251").pairs[-2:] == ["анна>олег", "иван>пётр"]


def test_subjects_and_display_names_may_be_damaged(write, read):
    path = write("log.csv", HEADER.encode() + b"Zo\xeb <z@x>,b@x,\x81\xff\n")
    assert read(path).pairs == read(path, encoding="utf-8").pairs == ["z@x>b@x"]


@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("subject", [b"caf\xc3", b"M\xfcller", b"\xe2\x80..."])
def test_one_broken_subject_among_people_in_utf_8(write, read, before, subject):
    people = "Zoë,José,Minutes\n".encode() * 10
    path = write("log.csv", (HEADER + LONG * before).encode() + b"a,b,%s\n" % subject + people)
    with pytest.raises(InputError, match="--encoding utf-8"):
        read(path)
    assert read(path, encoding="utf-8").pairs[-10:] == ["zoë>josé"] * 10


@pytest.mark.parametrize("between", [3, 300])
def test_a_broken_subject_does_not_garble_the_ids_of_utf_8(write, read, between):
    broken = (HEADER + "a@x,b@x,café").encode()[:-1]
    path = write("log.csv", broken + f"\n{LONG * between}zoë@x,b@x,\n".encode())
    with pytest.raises(InputError, match="--encoding utf-8"):
        read(path)
    assert read(path, encoding="utf-8").pairs[-1] == "zoë@x>b@x"


def test_a_small_table_that_cannot_be_decoded(write):
    with pytest.raises(InputError, match=r"line 1: .* --encoding"):
        list(read_rows(write("staff.csv", RUSSIAN.encode("cp1251")), encoding="utf-8"))
