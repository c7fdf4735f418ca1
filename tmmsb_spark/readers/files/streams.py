"""A file, or a piece of one, as lines of text: decompressed, decoded and never whole."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import filterfalse
from typing import Any, BinaryIO, TextIO

import pyarrow as pa

from tmmsb_spark.errors import as_input_error
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.records import MAX_LINE

Line = tuple[int, str | None]  # its number, and its text unless that is over the limit

CHUNK = 1 << 20
DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
UNDECODED = "\ufffd"  # stands for bytes that the encoding has no letter for

# A log has too little prose to tell one Latin code page from another, so only one is offered.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "koi8-r", "cp1253", "cp932", "gb18030", "cp949"),
)
# Long runs of ASCII would drown the few letters that tell, and the control characters of load
# files and coloured logs would pass for binary data.
_UNTELLING = re.compile(rb"(?<=[\x01-\x7f]{10})[\x01-\x7f]+(?=[\x01-\x7f]{10})|[\x14\x1b]")


class _ZstdFile(io.RawIOBase):
    """Frame by frame, as zstandard's own reader takes a truncated file for whole.

    Arrow and fsspec refuse the window of Reddit's dumps. xopen reads it through backports.zstd,
    which is compiled, so a zip cannot bring it to executors. Python 3.14 has it built in.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.chunks, self.rest = filter(None, self._unpacked(file)), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.rest = self.rest or memoryview(next(self.chunks, b""))
        size = min(len(buffer), len(self.rest))
        buffer[:size], self.rest = self.rest[:size], self.rest[size:]
        return size

    @staticmethod
    def _unpacked(file: BinaryIO) -> Iterator[bytes]:
        import zstandard  # executors need it only for such logs

        decompressor = zstandard.ZstdDecompressor(max_window_size=2 << 30)
        frame, pending = None, b""
        try:
            while pending := pending or file.read(4096):  # small, as 4 bytes may become 128 KiB
                frame = frame or decompressor.decompressobj()
                yield frame.decompress(pending)
                frame, pending = (None, frame.unused_data) if frame.eof else (frame, b"")
        except zstandard.ZstdError as error:
            raise OSError(str(error)) from None
        if frame:
            raise EOFError("the compressed data ends early")


# By the first bytes, since a rotated or downloaded log may have any name.
_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _ZstdFile,
}


def decompressor_of(file: BinaryIO) -> Callable[[BinaryIO], Any] | None:
    start = file.read(8)
    file.seek(0)
    return next((opener for mark, opener in _DECOMPRESSORS.items() if re.match(mark, start)), None)


def encoding_of(sample: bytes) -> str:
    """chardet's answer, by Python's name for it. Only the driver calls this."""
    if is_plain(sample):  # most logs are, and so need not import it
        return "utf-8"
    import chardet

    telling = _UNTELLING.sub(b" ", sample)
    guesses = chardet.detect_all(telling, True, include_encodings=_ENCODINGS, compat_names=False)
    # "José Núñez" scores the same in Greek or Cyrillic, which chardet may list first.
    best = max(guesses, key=lambda guess: (guess["confidence"], guess["encoding"] == "cp1252"))
    return best["encoding"] or "utf-8"


def is_plain(sample: bytes) -> bool:
    return sample.isascii() and b"\0" not in sample


def accented(source: Source, reach: int) -> bytes:
    """The lines that are not ASCII, from the first one within ``reach`` bytes to a little after."""
    with open_bytes(source) as stream:
        for _ in range(0, min(reach, source.size), CHUNK):
            chunk = stream.read(CHUNK) + stream.readline(CHUNK)
            if not chunk.isascii():
                chunk += stream.read(CHUNK) + stream.readline(CHUNK)
                return b"\n".join([b"", *filterfalse(bytes.isascii, chunk.splitlines()), b""])
    return b""


@contextmanager
def open_bytes(source: Source, start: int = 0, end: int | None = None) -> Iterator[BinaryIO]:
    """Bytes ``start`` to ``end`` of a plain file; without ``end`` all of it, decompressed."""
    fix = "Check that it is whole and readable, or leave it out."
    with (
        as_input_error(f"{source.name}: cannot be read to its end", fix, *DAMAGE),
        source.open() as file,
    ):
        stream: Any = file
        if end is not None:
            stream = pa.PythonFile(file, "r").get_stream(start, end - start)
        elif decompressor := decompressor_of(file):
            stream = decompressor(file)
        yield io.BufferedReader(stream, 1 << 16)


def read_start(source: Source, size: int) -> bytes:
    with open_bytes(source) as stream:
        return stream.read(size)


def decoded(stream: BinaryIO, encoding: str) -> TextIO:
    """Any line end becomes \\n. Whoever reads an id from this must look for ``UNDECODED``."""
    return io.TextIOWrapper(stream, encoding, "replace")


def lines(text: TextIO, after: int = 0) -> Iterator[Line]:
    """Numbered from ``after`` + 1."""
    number, read = after, text.readline
    while line := read(MAX_LINE + 1):
        number += 1
        if len(line) <= MAX_LINE or line.endswith("\n"):
            yield number, line.lstrip("\ufeff")  # joined files keep their marks
            continue
        while line and not line.endswith("\n"):
            line = read(CHUNK)
        yield number, None


def align(source: Source, offset: int, boundary: re.Pattern[bytes]) -> int:
    """The first place from ``offset`` on where a record starts: just after a match.

    Neighbouring pieces find the same place, so each record belongs to exactly one.
    """
    if offset == 0 or offset >= source.size:
        return min(offset, source.size)
    overlap = 4096  # more than a boundary looks ahead
    with source.open() as file:
        for at in range(offset - 1, source.size, CHUNK):
            file.seek(at)
            match = boundary.search(file.read(CHUNK + overlap))
            if match and match.start() < CHUNK:
                return at + match.end()
    return source.size
