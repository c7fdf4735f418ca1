from types import SimpleNamespace

import pytest
from pyspark.sql import Row
from pyspark.sql import functions as F

from tmmsb_spark.readers.clean.filters import Filters
from tmmsb_spark.readers.detect import inventory
from tmmsb_spark.readers.detect.sniffing import sniff
from tmmsb_spark.readers.files import sources, streams
from tmmsb_spark.readers.formats.rows import text_rows
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read import scans
from tmmsb_spark.readers.read.pipeline import read_on_driver
from tmmsb_spark.readers.reading import Preview, open_log, read_preview


def pair(message):
    return f"{message.sender}>{','.join(sorted(message.recipients))}"


@pytest.fixture
def write(tmp_path):
    """Write text or bytes under tmp_path, exactly as given."""

    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


def outcome(messages, counters):
    """``pairs`` are sorted "sender>a,b" texts, and ``timed`` has each with its UTC time."""
    counts = counters.counts()
    assert len(messages) == counts["messages_kept"] and counts["rows_merged"] >= 0
    times = [f"{time:%Y-%m-%d %H:%M:%S}" if time else "" for _, time, *_ in messages]
    return SimpleNamespace(
        rows=messages,
        pairs=sorted(map(pair, messages)),
        timed=sorted(zip(map(pair, messages), times, strict=True)),
        times={message[0]: time or None for message, time in zip(messages, times, strict=True)},
        counts=counts,
        dropped=counts["dropped"],
        rewritten=counts["ids_rewritten"],
        notes=" ".join(counts["notes"]),
        skipped=list(counters.inventory.skipped),
        summary=counters.summary(),
    )


def names_of(paths):
    return list(map(str, paths if isinstance(paths, list) else [paths]))


@pytest.fixture
def read():
    """A whole log, read as the driver reads a small one. No Spark."""

    def read_log(paths, drafts=False, **given):
        names, options = names_of(paths), ReadOptions(**given)
        found = inventory.take_inventory(None, names, options)
        counters, messages = Preview.of(*read_on_driver(found, Filters.of(options, drafts)))
        counters.check(names)
        return outcome([Row(**message) for message in messages], counters)

    return read_log


@pytest.fixture
def preview():
    def read_log(paths, **options):
        found = read_preview(None, names_of(paths), ReadOptions(**options))
        return outcome([Row(**message) for message in found.messages], found.counters)

    return read_log


@pytest.fixture
def opened(spark):
    """A log as a job gets it, with the ids that are made for messages without one."""

    def read_log(paths, drafts=False, **options):
        with open_log(spark, paths, ReadOptions(**options), drafts) as log:
            time = F.col("timestamp").cast("timestamp_ntz")
            return outcome(log.messages.withColumn("timestamp", time).collect(), log.counters)

    return read_log


@pytest.fixture
def spread(opened, monkeypatch):
    """As ``opened``, but read by the executors, in small pieces."""
    monkeypatch.setattr(inventory, "SMALL_LOG", 0)
    monkeypatch.setattr(scans, "TASK_BYTES", (10_000, 64 << 20))
    return opened


@pytest.fixture
def parse():
    """Each row's cells for these slots, or its status."""

    def parse_file(path, *slots, start=0, end=None, **given_options):
        options = ReadOptions(**given_options)
        file = sniff(sources.list_sources(str(path))[0], options)
        end = file.source.size if start and end is None else end
        with streams.open_bytes(file.source, start, end) as stream:
            text = streams.decoded(stream, file.encoding)
            return [
                row.status or tuple(row.cells[file.layout.slots.index(slot)] for slot in slots)
                for row in text_rows(file, text, options)
            ]

    return parse_file


@pytest.fixture
def setting(spark):
    """Change a Spark setting for one test."""
    earlier = {}

    def change(name, value):
        earlier.setdefault(name, spark.conf.get(name, None))
        spark.conf.set(name, value)

    yield change
    for name, value in earlier.items():
        spark.conf.unset(name) if value is None else spark.conf.set(name, value)
