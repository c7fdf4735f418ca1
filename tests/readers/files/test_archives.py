import gzip
import io
import tarfile
import zipfile
from datetime import date, time

import openpyxl
import pandas as pd
import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.files import archives
from tmmsb_spark.readers.files.small_tables import read_rows

PAGES = {
    "export/1.csv": "id,from,to\n1,a@x,b@x\n2,b@x,a@x\n",
    "export/2.csv.gz": gzip.compress(b"id,from,to\n2,b@x,a@x\n3,c@x,a@x\n"),
    "export/README": "Exported on Monday.",
    "__MACOSX/export/._1.csv": "id,from,to\n9,z@x,a@x\n",
    "Maildir/cur/1": "From: d@x\nTo: a@x\n\n",
    "Maildir/tmp/2": "From: z@x\nTo: a@x\n\n",
    "Maildir/.Drafts/cur/3": "From: z@x\nTo: a@x\n\n",
}
PAIRS = ["a@x>b@x", "b@x>a@x", "c@x>a@x", "d@x>a@x"]


def zipped(files, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def tarred(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, text in files.items():
            entry, data = (
                tarfile.TarInfo(f"./{name}"),
                text if isinstance(text, bytes) else text.encode(),
            )
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def with_sheet(xml):
    with zipfile.ZipFile(io.BytesIO(workbook())) as book:
        return zipped(
            {n: book.read(n) for n in book.namelist()} | {"xl/worksheets/sheet1.xml": xml}
        )


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        tarred,
        lambda files: zipped(files, zipfile.ZIP_STORED),
        lambda files: gzip.compress(zipped(files)),
        lambda files: zipped({"a.tgz": tarred({"b.zip": zipped(files)})}),
    ],
)
def test_an_archive_is_read_as_its_folder_would_be(write, preview, pack):
    log = preview(write("logs", pack(PAGES)))
    assert (log.pairs, log.dropped) == (PAIRS, {"draft": 1})
    assert [name.rpartition("/")[2] for name in log.skipped] == ["2", "README"]


@pytest.mark.slow
def test_executors_read_the_members(write, spread, tmp_path):
    pd.DataFrame({"from": ["e@x"], "to": ["a@x"]}).to_parquet(tmp_path / "e.parquet")
    more = {"e.parquet": (tmp_path / "e.parquet").read_bytes(), "bad.csv": "id,from,to\n\nx\n"}
    log = spread(write("logs.zip", zipped(PAGES | more)))
    assert log.pairs == [*PAIRS, "e@x>a@x"]
    (example,) = log.counts["examples"]["bad_line"]
    assert example["file"].endswith("logs.zip/bad.csv") and example["place"] == "line 3"


def test_every_visible_sheet_with_its_kinds_of_cell(write, preview):
    june = [["Title"], [], [None, "Date", "Time", "From", "To", "Cc"]]
    june += [
        [None, date(2024, 6, 3), time(8, 10), 7.0, 8],
        [None, 45446, None, "a", "b\nc", None, "note"],
    ]
    sheets = {"Notes": [["Read me"]], "June": june[:4], "July": june[2:3] + june[4:]}
    log = preview(write("mail.xlsx", workbook(**sheets, Hidden=[["from", "to"], ["y", "z"]])))
    assert log.timed == [("7>8", "2024-06-03 08:10:00"), ("a>b,c", "2024-06-03 00:00:00")]


def test_a_small_table_may_be_a_workbook(write):
    path = write("staff.xlsx", workbook(Staff=[["email"], [], [" a@x ", 7]], Other=[["x"]]))
    assert [(row.line, row.cells) for row in read_rows(path)] == [(1, ["email"]), (3, ["a@x", "7"])]


SHEET = (
    '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">{}</worksheet>'
)
REFUSED = {
    "3 archives nested": lambda: zipped({"1": zipped({"2": tarred({"3": zipped(PAGES)})})}),
    "200 times its own size": lambda: zipped({"zeros": bytes(2 << 20)}),
    "200 times its own": lambda: tarred({"zeros": bytes(2 << 20)}),
    "200 times its": lambda: with_sheet(SHEET.format(" " * (4 << 20))),
    "20 files": lambda: zipped(dict.fromkeys(map(str, range(21)), "")),
    "not a whole archive": lambda: zipped(PAGES)[:-30],
    "other than Deflate": lambda: zipped(PAGES, zipfile.ZIP_BZIP2),
    "an Office file": lambda: zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "not a whole spreadsheet": lambda: with_sheet(
        '<!DOCTYPE a [<!ENTITY b "c">]>' + SHEET.format("&b;")
    ),
    "rows in a sheet": lambda: with_sheet(
        SHEET.format('<sheetData><row r="999999999"/></sheetData>')
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_limits_and_damage(write, preview, monkeypatch, cause):
    monkeypatch.setattr(archives, "ANY_GROWTH", 1 << 20)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 20)
    monkeypatch.setattr(archives, "MAX_ROWS", 100)
    with pytest.raises(InputError, match=f"logs.* {cause}"):
        preview(write("logs", REFUSED[cause]()))
