"""Spreadsheets: an Excel workbook as rows of text, and text that stays text in a cell."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from tmmsb_spark.errors import InputError, as_input_error

MAX_UNPACKED = 1 << 30
MAX_CELLS = 50_000_000
MAX_ROWS = 1 << 20  # Excel's own limit for a sheet
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])|^(?=[\t\r])')


class SheetRow(NamedTuple):
    sheet: str
    is_hidden: bool
    cells: list[str]


def as_cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula.

    One that splits on semicolons or tabs ignores our quotes, so a cell may start after those too.
    """
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheet_rows(name: str, file: BinaryIO, most_rows: int | None = None) -> Iterator[SheetRow]:
    """Every row, sheet after sheet, or only the first ``most_rows`` of each."""
    import openpyxl

    def refuse(limit: str) -> InputError:
        return InputError(f"{name} is over the limit of {limit}. Save its sheets as CSV.")

    # openpyxl lets out whatever its XML and number parsers raise.
    with as_input_error(
        f"{name} is not a whole spreadsheet", "Save it again, or as CSV.", Exception
    ):
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED:
            raise refuse(f"{MAX_UNPACKED >> 30} GiB for an unpacked spreadsheet")
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        cells = 0
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state the wrong ones
            is_hidden = sheet.sheet_state != "visible"
            for number, row in enumerate(islice(sheet.values, most_rows), start=1):
                cells += max(len(row), 1)
                if number > MAX_ROWS or cells > MAX_CELLS:
                    raise refuse(f"{MAX_ROWS:,} rows in a sheet and {MAX_CELLS:,} cells in all")
                yield SheetRow(sheet.title, is_hidden, [text_of(value) for value in row])


def text_of(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
