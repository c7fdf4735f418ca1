"""The files inside a zip or tar archive, and the sheets of a workbook, as sources. No Spark.

Nothing is unpacked to disk. A zip's members are read in place, by whichever task needs them.
Everything else can only be read from its start, so the driver does that once and holds it.
"""

import csv
import gzip
import io
import posixpath
import re
import shutil
import struct
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from itertools import groupby, islice
from typing import Any, BinaryIO, NamedTuple

from pyarrow import fs

from tmmsb_spark.errors import InputError, as_input_error
from tmmsb_spark.readers.files import sources, streams
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.records import NotALog

MAX_WORKBOOK = 1 << 30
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
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK:
            raise refuse(f"{MAX_WORKBOOK >> 30} GiB for an unpacked spreadsheet")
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


MAX_DEPTH = 3  # archives, one within another
MAX_MEMBERS = 1_000_000
MAX_UNPACKED = 200 << 30
MAX_HELD = 2 << 30  # of that, unpacked by the driver
MAX_GROWTH, ANY_GROWTH = 200, 256 << 20  # times its own size, unless it stays under these bytes

_ZIP_MARKS = b"PK\x03\x04", b"PK\x05\x06"
_ZIP_HEADER = struct.Struct("<26xHH")  # before each member, with the lengths of two more fields
_DAMAGE = *streams.DAMAGE, tarfile.TarError, NotImplementedError, ValueError, RecursionError


@dataclass
class Allowance:
    """What one archive has unpacked so far, together with the archives within it."""

    archive: Source
    members: int = 0
    unpacked: int = 0
    held: int = 0

    def spend(self, size: int, is_held: bool, members: int = 0) -> None:
        self.members += members
        self.unpacked += size
        self.held += size if is_held else 0
        if self.members > MAX_MEMBERS:
            raise self.refusal(f"{MAX_MEMBERS:,} files")
        if self.unpacked > max(ANY_GROWTH, MAX_GROWTH * self.archive.size):
            raise self.refusal(f"{MAX_GROWTH} times its own size when unpacked")
        if self.unpacked > MAX_UNPACKED:
            raise self.refusal(f"{MAX_UNPACKED >> 30} GiB when unpacked")
        if self.held > MAX_HELD:
            raise self.refusal(f"{MAX_HELD >> 30} GiB that the driver can unpack")

    def refusal(self, limit: str) -> InputError:
        return InputError(
            f"{self.archive.name} is over the limit of {limit}. "
            "If you trust it, unpack it or save it as CSV, and name the result."
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Member(Source):
    depth: int
    allowance: Allowance


@dataclass(frozen=True, slots=True, kw_only=True)
class ZipMember(Member):
    entry: zipfile.ZipInfo

    def open(self) -> BinaryIO:
        """Without ZipFile, which would read the list of all members again for each of them."""
        if self.content is not None:
            return io.BytesIO(self.content)
        file = self.allowance.archive.open()
        file.seek(self.entry.header_offset)
        header = file.read(_ZIP_HEADER.size).ljust(_ZIP_HEADER.size, b"\0")
        file.read(sum(_ZIP_HEADER.unpack(header)))
        return zipfile.ZipExtFile(file, "r", self.entry, None, True)  # type: ignore[return-value]


@dataclass(frozen=True, slots=True, kw_only=True)
class HeldMember(Member):
    gzipped: bytes
    is_sheet: bool = False

    def open(self) -> BinaryIO:
        return gzip.GzipFile(fileobj=io.BytesIO(self.gzipped))  # type: ignore[return-value]


def is_archive(head: bytes) -> bool:
    return head.startswith(_ZIP_MARKS) or head[257:263] in (b"ustar\0", b"ustar ")


def members(archive: Source, head: bytes, most: int | None = None) -> list[Source]:
    """``head`` is the archive's start. ``most`` stops a tar or a sheet early, for a preview."""
    allowance = archive.allowance if isinstance(archive, Member) else Allowance(archive)
    if isinstance(archive, Member) and archive.depth >= MAX_DEPTH:
        raise allowance.refusal(f"{MAX_DEPTH} archives nested in one another")
    unpack = _zip_members if head.startswith(_ZIP_MARKS) else _tar_members
    fix = "Copy it again, or leave it out."
    with as_input_error(f"{archive.name} is not a whole archive", fix, *_DAMAGE):
        return sources.walk_listed(archive.name, list(unpack(archive, allowance, most)))


def _zip_members(archive: Source, allowance: Allowance, most: int | None) -> Iterator[Source]:
    with archive.open() as raw:
        is_plain = raw.read(4) in _ZIP_MARKS and not isinstance(archive, Member)
        file = raw if is_plain else _in_memory(archive, allowance)
        opened = zipfile.ZipFile(file)
        entries = [entry for entry in opened.infolist() if not entry.filename.endswith("/")]
        is_in_place = is_plain and archive.filesystem is not None
        allowance.spend(sum(entry.file_size for entry in entries), not is_in_place, len(entries))
        for entry in entries:
            _check_readable(archive, entry)
        if is_workbook(opened):
            yield from _sheets(archive, allowance, file, most)
            return
        if {"[Content_Types].xml", "mimetype"} & set(opened.namelist()):
            raise NotALog(f"{archive.name} is an Office file. Save a sheet as .xlsx or CSV.")
        for number, entry in enumerate(entries):
            fields = _fields(archive, allowance, number, entry.filename, entry.file_size)
            fields["modified"] = _modified(entry, archive)
            if is_in_place:
                fields.update(filesystem=archive.filesystem, is_shared=archive.is_shared)
                yield ZipMember(**fields, entry=entry)
            else:
                yield HeldMember(**fields, gzipped=_gzipped(opened.open(entry)))


def _check_readable(archive: Source, entry: zipfile.ZipInfo) -> None:
    if entry.flag_bits & 1:
        raise InputError(f"{archive.name} is protected by a password. Unpack it first.")
    # Python unpacks the other methods without a bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{archive.name} is packed by a method other than Deflate. Unpack it.")


def _modified(entry: zipfile.ZipInfo, archive: Source) -> float:
    try:
        return datetime(*entry.date_time, tzinfo=UTC).timestamp()
    except ValueError:
        return archive.modified


def _tar_members(archive: Source, allowance: Allowance, most: int | None) -> Iterator[Source]:
    with (
        streams.open_bytes(archive) as stream,
        tarfile.open(fileobj=_Metered(stream, allowance), mode="r|") as opened,  # type: ignore[call-overload]
    ):
        for number, entry in enumerate(opened):
            allowance.spend(0, True, members=1)
            if number == most:
                return
            if entry.isreg() and not entry.issparse():
                fields = _fields(archive, allowance, number, entry.name, entry.size)
                if 0 < entry.mtime < 1 << 33:
                    fields["modified"] = entry.mtime
                yield HeldMember(**fields, gzipped=_gzipped(opened.extractfile(entry)))


def _sheets(
    book: Source, allowance: Allowance, file: BinaryIO, most_rows: int | None
) -> Iterator[Source]:
    """Each sheet as CSV, one line a row, so that a line's number is that of the row."""
    everything = sheet_rows(book.name, file, most_rows)
    sheets = groupby(everything, lambda row: (row.sheet, row.is_hidden))
    for number, ((title, is_hidden), rows) in enumerate(sheets):
        packed, size = io.BytesIO(), 0
        with gzip.open(packed, "wt", 1, encoding="utf-8", errors="replace", newline="") as text:
            writer = csv.writer(text, lineterminator="\n")
            for row in rows:
                written = writer.writerow(";".join(cell.splitlines()) for cell in row.cells)
                allowance.spend(written, True)  # one long shared string may fill every cell
                size += written
        fields = _fields(book, allowance, number, title, size) | {"hidden": is_hidden}
        yield HeldMember(**fields, gzipped=packed.getvalue(), is_sheet=True)


def _fields(
    archive: Source, allowance: Allowance, number: int, name: str, size: int
) -> dict[str, Any]:
    name = posixpath.normpath(name.replace("\\", "/")).encode(errors="replace").decode()
    return {
        "name": f"{archive.name}/{name}",
        "uri": f"{archive.uri}!{number}",
        "path": f"{archive.path}/{name}",
        "size": size,
        "modified": archive.modified,
        "filesystem": fs.LocalFileSystem(),
        "hidden": archive.hidden,
        "depth": archive.depth + 1 if isinstance(archive, Member) else 1,
        "allowance": allowance,
    }


def _in_memory(archive: Source, allowance: Allowance) -> BinaryIO:
    content = io.BytesIO()
    with streams.open_bytes(archive) as stream:
        shutil.copyfileobj(_Metered(stream, allowance), content)
    return content


def _gzipped(stream: Any) -> bytes:
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=1) as writer:
        shutil.copyfileobj(stream, writer)
    return packed.getvalue()


@dataclass
class _Metered:
    """A stream whose bytes count against the limits as they are read."""

    stream: BinaryIO
    allowance: Allowance

    def read(self, size: int = streams.CHUNK) -> bytes:
        content = self.stream.read(size)
        self.allowance.spend(len(content), True)
        return content
