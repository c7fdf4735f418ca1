"""Only a table that needs no repair may take the short way."""

import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality

from tmmsb_spark.engine.packed_log import named_parts
from tmmsb_spark.logs.detect import inventory
from tmmsb_spark.logs.detect.inventory import take_inventory
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.read import arrow_check, clean_table
from tmmsb_spark.logs.reading import open_log

HEADER = "message_id,timestamp,sender,recipients\n"
ROWS = "".join(f"m{i},2024-01-01T00:00:00,p{i % 7}@x,q@x;r@x\n" for i in range(50))


def rows_found(spark, path):
    (file,) = take_inventory(spark, [str(path)], ReadOptions()).files
    pieces = [(file, number) for number in range(arrow_check.piece_count(file))]
    return sum(batch.counts.rows for batch in arrow_check.checked(pieces))


def spelled(parts):
    rows = []
    for named in parts.collect():
        block, names = named.batch.block, np.array(named.names.to_pylist())
        lists = np.split(names[block.recipients], block.starts[1:-1])
        rows += map(str, zip(named.batch.times, names[block.senders], lists, strict=True))
    return sorted(rows)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_each_line_belongs_to_one_piece(spark, write, monkeypatch, ending):
    path = write("log.csv", "\ufeff" + (HEADER + ROWS).replace("\n", ending).rstrip())
    for size in (*range(30, 50), 500, 5000):
        monkeypatch.setattr(arrow_check, "PIECE_BYTES", size)
        assert rows_found(spark, path) == 50


@pytest.mark.parametrize(
    "row",
    [
        "x,,A@x,b@x",
        "x,,a@x,prvs=1=b@x",
        "x,,mailer-daemon@x,b@x",
        "x,,a@x,b@x; c@x",
        "x,,a@x,a@x;a@x",
        "x,,a@x,",
        "x,,,b@x",
        "x,,a@x,;",
        "x,,a@x,none",
        ",,a@x,b@x",
        "<>,,a@x,b@x",
        " x,,a@x,b@x",
        "x,2024-02-30T00:00:00,a@x,b@x",
        "x,0001-01-01T00:00:00,a@x,b@x",
        "x,2024-01-01T00:00:00+02:00,a@x,b@x",
        "x,,a@x,b@x,c@x",
        "id,,sender,recipients",
    ],
)
def test_one_unclean_row_is_noticed(spark, write, row):
    with pytest.raises(arrow_check.NeedsRepair):
        rows_found(spark, write("log.csv", f"{HEADER}{ROWS}{row}\n"))


@pytest.mark.parametrize("code_bytes", [0, 10**6], ids=["text", "codes"])
@pytest.mark.parametrize("recipients", [[], None, ["b@x", None], ["a@x"], ["B@x"]])
def test_one_unclean_parquet_row_is_noticed(spark, tmp_path, monkeypatch, recipients, code_bytes):
    monkeypatch.setattr(arrow_check, "_CODE_BYTES", code_bytes)
    table = pd.DataFrame({"sender": "a@x", "recipients": [["a@x", "b@x"]] * 9 + [recipients]})
    table[:-1].to_parquet(tmp_path / "clean_table.parquet", row_group_size=4)
    table.to_parquet(tmp_path / "unclean.parquet", row_group_size=4)
    assert rows_found(spark, tmp_path / "clean_table.parquet") == 9
    with pytest.raises(arrow_check.NeedsRepair):
        rows_found(spark, tmp_path / "unclean.parquet")


@pytest.mark.parametrize(
    "text, lists", [(pa.string(), pa.list_), (pa.large_string(), pa.large_list)]
)
def test_parquets_codes_give_the_same_people_as_its_text(spark, tmp_path, text, lists):
    rng, rows = np.random.default_rng(0), []
    # Codes, codes that give way to text within a column, and text.
    layouts = {}, {"dictionary_pagesize_limit": 900}, {"use_dictionary": False}
    for number, layout in enumerate(layouts):
        people = [[f"p{i}@x" for i in rng.choice(50 + row // 20, 4, False)] for row in range(3000)]
        columns = {"sender": [on[0] for on in people], "recipients": [on[1:] for on in people]}
        table = pa.table(columns, pa.schema({"sender": text, "recipients": lists(text)}))
        pq.write_table(table, tmp_path / f"{number}.parquet", 1000, **layout)
        rows += people
    pieces = [(file, 0) for file in take_inventory(spark, [str(tmp_path)], ReadOptions()).files]
    kinds = {batch["sender"].type for batch in arrow_check.messages(pieces, coded=True)}
    assert len(kinds) == 2
    found = []
    for batch in arrow_check.checked(pieces):
        block, names = batch.named.batch.block, np.array(batch.named.names.to_pylist())
        ids = np.column_stack([block.senders, block.recipients.reshape(-1, 3)])
        assert len(np.unique(ids)) == len(names) == len(set(names))
        found += names[ids].tolist()
    assert found == rows


@pytest.mark.parametrize("last", ["m7,,a@x,b@x", "x,,A@x,b@x"])
def test_executors_notice_a_repeated_id_or_an_unclean_row_in_another_file(
    spark, write, monkeypatch, last
):
    monkeypatch.setattr(inventory, "SMALL_LOG", 0)
    paths = [write("1.csv", HEADER + ROWS), write("2.csv", HEADER + ROWS.replace("m", "n") + last)]
    found = take_inventory(spark, list(map(str, paths)), ReadOptions())
    with clean_table.read_clean_table(spark, found, ReadOptions()) as log:
        assert log is None


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_arrow_and_spark_read_the_same_messages(spark, write, monkeypatch, kind):
    monkeypatch.setattr(inventory, "SMALL_LOG", 0)
    path = write("log.csv", HEADER + ROWS + "x,,a@x,b@x\ny,2024-02-01 03:04:05.5+00:00,a@x,b@x")
    if kind == "parquet":
        table = pd.read_csv(path)
        times = pd.to_datetime(table.timestamp, format="ISO8601", utc=True)
        table.assign(timestamp=times, recipients=table.recipients.str.split(";")).to_parquet(path)
    with open_log(spark, path, ReadOptions(), for_fit=True) as log:
        assert spelled(log.named) == spelled(named_parts(log.messages))
        columns = "message_id", "double(timestamp) AS time", "sender", "recipients"
        frames = log.direct.rows(), log.messages.selectExpr(*columns)
        assert_df_equality(*frames, ignore_nullable=True, ignore_row_order=True)


def test_a_fit_of_many_small_files_never_has_spark_list_them(spark, write, monkeypatch):
    monkeypatch.setattr(clean_table, "_FEW_FILES", 4)
    paths = [write(f"{day}.csv", HEADER + ROWS.replace("m", f"m{day}-")) for day in range(5)]
    with open_log(spark, paths, ReadOptions(), for_fit=True) as log:
        found = spelled(log.named)
        assert "messages" not in vars(log) and log.named.rows.rdd.getNumPartitions() == 2
        assert len(found) == 250 and found == spelled(named_parts(log.messages))


@pytest.mark.parametrize("seed", range(10))
def test_tasks_share_the_pieces_in_order_and_by_size(seed):
    rng = np.random.default_rng(seed)
    sizes = np.sort(10 ** rng.uniform(3, rng.uniform(4, 9), rng.integers(1, 300))).astype(int)
    files = [SimpleNamespace(source=SimpleNamespace(size=size)) for size in sizes]
    pieces = [(file, number) for file in files for number in range(arrow_check.piece_count(file))]
    shares = clean_table._shares(pieces, cores=4)
    assert [piece for share in shares for piece in share] == pieces
    loads = [sum(f.source.size / arrow_check.piece_count(f) for f, _ in own) for own in shares]
    assert max(loads) <= clean_table._TASK_BYTES + arrow_check.PIECE_BYTES
    assert len(shares) <= max(4, 2 + sizes.sum() / clean_table._TASK_BYTES)


def test_repeated_recipients_are_left_to_the_cleaning_rules(spark, write, monkeypatch):
    monkeypatch.setattr(inventory, "SMALL_LOG", 0)
    path = write("log.csv", HEADER + ROWS + "x,,a@x,b@x;a@x")
    with open_log(spark, path, ReadOptions(), for_fit=True) as log:
        assert log.direct is log.named is None


@pytest.mark.parametrize("seed", range(5))
def test_ids_hash_alike_exactly_if_they_are_equal(seed):
    draw = random.Random(seed)
    ids = ["a" * draw.randrange(20) + draw.choice(["a", "b", "ab"]) for _ in range(300)]
    hashes = arrow_check._id_hashes(pa.array(["skipped", *ids])[1:]).tolist()
    assert len(set(ids)) == len(set(hashes)) == len(set(zip(ids, hashes, strict=True)))
