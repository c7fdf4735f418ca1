"""However a file is cut, and whichever parser splits its lines, the rows are the same."""

import io
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tmmsb_spark.readers.clean.arrays import hashed
from tmmsb_spark.readers.detect.inventory import take_inventory
from tmmsb_spark.readers.files import delimited, streams
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read.pieces import Piece, batches, read_piece
from tmmsb_spark.readers.records import LogRow

HEADER = "message_id,timestamp,sender,recipients\n"
ROWS = "".join(f"m{i},2024-01-01T00:00:00,p{i % 7}@x,q@x;r@x\n" for i in range(50))


def trimmed(row):
    return row._replace(cells=[cell.strip(" ") for cell in row.cells])


def ids_in_pieces(path, size):
    (file,) = take_inventory(None, [str(path)], ReadOptions()).files
    pieces = [Piece(0, 0, file, at, at + size) for at in range(0, file.source.size, size)]
    rows = (row for piece in pieces for row in read_piece(piece, ReadOptions()))
    return [id for table in batches(rows, file.layout.slots) for id in table["id"].to_pylist()]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_each_line_belongs_to_one_piece(write, ending):
    path = write("log.csv", "\ufeff" + (HEADER + ROWS).replace("\n", ending).rstrip())
    for size in (31, 37, 40, 41, 500, 5000):
        assert ids_in_pieces(path, size) == [f"m{i}" for i in range(50)]


def test_each_row_group_belongs_to_one_piece(tmp_path):
    table = pa.table({"id": range(50), "from": ["a@x"] * 50, "to": [["b@x"]] * 50})
    pq.write_table(table, tmp_path / "log", row_group_size=7)
    for size in (100, 1000, 10**6):
        assert ids_in_pieces(tmp_path / "log", size) == list(range(50))


@pytest.mark.parametrize("separator", [",", "\t", "|", " "])
def test_arrow_splits_lines_as_python_does(monkeypatch, separator):
    monkeypatch.setattr(delimited, "CHUNK", 30)
    draw, tables = random.Random(0), 0
    usual = ["a", "b@x", "é", f'"c{separator}d"', '"e ""f"""', "", '""']
    usual = usual[:3] * 2 if separator == " " else usual
    odd = ['"', ' "g"', 'h"i', r'"j\"', '"k\nl"', "#", "%", "\ufeff", " ", "\n", separator, "\nx\n"]
    for _ in range(300):
        cells = [draw.choice(usual * 12 + odd) for _ in range(30)]
        text = "x\n" + "".join(separator.join(cells[i : i + 3]) + "\n" for i in range(0, 30, 3))
        text, dialect = text[: draw.choice([None, -1])], delimited.Dialect(separator, 3, 2)
        found = []
        for item in delimited.tables(io.StringIO(text), dialect, {"a": 0, "b": 2}, {"x"}):
            is_table = isinstance(item, pa.Table)
            rows = item.to_pylist() if is_table else []
            found += [LogRow(r["line"], [r["a"], r["b"]]) for r in rows] if is_table else [item]
            tables += is_table
        lines = streams.lines(io.StringIO(text))
        expected = delimited.Feed(lines, dialect).records([0, 2], {"x"})
        assert list(map(trimmed, found)) == list(map(trimmed, expected)), text
    assert tables > 10


def test_an_odd_line_sends_only_its_own_chunk_to_python(monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK", 30)
    text = io.StringIO('% remark\na,"b\n' + "c\n" * 40 + 'd"\n' + "e,f\n" * 100)
    odd, *tables = delimited.tables(text, delimited.Dialect(",", 2, 2, False), {"a": 0}, ())
    assert odd == LogRow(2, ["a"])
    assert pa.concat_tables(tables)["line"].to_pylist() == list(range(44, 144))


@pytest.mark.parametrize(
    ("row", "kept"),
    [
        ("x,,A@x,prvs=1=b@x", ["a@x>b@x"]),
        ("x,,a@x,b@x; c@x;b@x;a@x", ["a@x>b@x,c@x"]),
        ("<>,,a@x,b@x\n<>,,a@x,c@x", ["a@x>b@x", "a@x>c@x"]),
        ("x,,a@x,b@x\n x,,a@x,c@x", ["a@x>b@x,c@x"]),
        *[
            (f"x,,{people}", [])
            for people in ("mailer-daemon@x,b@x", "a@x,a@x;a@x", "a@x,", ",b@x")
        ],
        *[
            (row, [])
            for row in ("x,,a@x,;", "x,,a@x,none", "x,,a@x,b@x,c@x", "id,,sender,recipients")
        ],
    ],
)
def test_one_unclean_row_among_clean_ones(write, read, row, kept):
    log = read(write("log.csv", f"{HEADER}{ROWS}{row}\n"))
    assert [pair for pair in log.pairs if not pair.startswith("p")] == kept


@pytest.mark.parametrize("has_codes", [False, True])
@pytest.mark.parametrize("recipients", [[], None, ["b@x", None], ["a@x"], ["B@x"]])
def test_one_unclean_parquet_row(read, tmp_path, recipients, has_codes):
    table = pa.table({"sender": ["a@x"] * 100, "recipients": [["a@x", "b@x"]] * 99 + [recipients]})
    pq.write_table(table, tmp_path / "log", row_group_size=40, use_dictionary=has_codes)
    assert read(tmp_path).pairs == ["a@x>b@x"] * (99 + ("b@x" in str(recipients).lower()))


@pytest.mark.parametrize(
    "text, lists", [(pa.string(), pa.list_), (pa.large_string(), pa.large_list)]
)
def test_parquets_codes_give_the_same_people_as_its_text(read, tmp_path, text, lists):
    rng, rows = np.random.default_rng(0), []
    # Codes, codes that give way to text within a column, and text.
    layouts = {}, {"dictionary_pagesize_limit": 900}, {"use_dictionary": False}
    for number, layout in enumerate(layouts):
        people = [[f"p{i}@x" for i in rng.choice(50 + row // 20, 4, False)] for row in range(3000)]
        columns = {"sender": [on[0] for on in people], "recipients": [on[1:] for on in people]}
        table = pa.table(columns, pa.schema({"sender": text, "recipients": lists(text)}))
        pq.write_table(table, tmp_path / f"{number}.parquet", 1000, **layout)
        rows += people
    assert [[row.sender, *row.recipients] for row in read(tmp_path).rows] == rows


@pytest.mark.parametrize("seed", range(5))
def test_ids_hash_alike_exactly_if_they_are_equal(seed):
    draw = random.Random(seed)
    ids = ["a" * draw.randrange(20) + draw.choice(["a", "b", "ab"]) for _ in range(300)]
    hashes = hashed(pa.array(["skipped", *ids])[1:]).tolist()
    assert len(set(ids)) == len(set(hashes)) == len(set(zip(ids, hashes, strict=True)))
