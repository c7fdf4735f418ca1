"""The real logs that the speed benchmarks read, as Parquet with addresses as text."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.datasets import Mail
from tmmsb_spark.inference.block import REPLY

R_COPIES = 10
_ROW_GROUP = 200_000


def kernel_lists(data: Path, work: Path) -> Path:
    """The folder of `kernel-lists`, written on first use."""
    return _copies(data / "kernel-lists", work / "kernel-lists", 1)


def workload_r(data: Path, work: Path) -> Path:
    """Ten copies of `kernel-lists` at the same times, each with its own people."""
    return _copies(data / "kernel-lists", work / "R", R_COPIES)


def enron_all(data: Path, work: Path) -> Path:
    """A company's log, with its outsiders and its marks of replies."""
    return _copies(data / "enron-all", work / "enron-all", 1)


LOGS = {"enron-all": enron_all, "kernel-lists": kernel_lists, "R": workload_r}


def split(log: Path) -> tuple[Path, Path]:
    """The first four fifths of a log, and the rest. Each file is one copy, in time order."""
    earlier, later = (log.with_name(f"{log.name}-{part}") for part in ("earlier", "later"))
    for folder in earlier, later:
        folder.mkdir(exist_ok=True)
    for file in log.glob("*.parquet"):
        if not (later / file.name).exists():
            rows = pq.read_table(file)
            cut = int(0.8 * len(rows))
            pq.write_table(rows.slice(0, cut), earlier / file.name, _ROW_GROUP)
            pq.write_table(rows.slice(cut), later / file.name, _ROW_GROUP)
    return earlier, later


def addresses(mail: Mail, copy: int) -> pa.Array:
    if mail.names.dtype == object:  # they are addresses already
        return pa.array(mail.names)
    return pa.array([f"p{name}-{copy}@example.com" for name in mail.names])


def _copies(source: Path, folder: Path, copies: int) -> Path:
    if folder.exists():
        return folder
    mail, partial = Mail.read(source), folder.with_name(f"{folder.name}.partial")
    partial.mkdir(parents=True, exist_ok=True)
    block = mail.block
    for copy in range(copies):
        names = addresses(mail, copy)
        columns = {
            "message_id": pc.cast(pa.array(copy * len(mail) + np.arange(len(mail))), pa.string()),
            "timestamp": pa.array(mail.times * 1_000_000, pa.timestamp("us", "UTC")),
            "sender": names.take(block.senders),
            "recipients": pa.ListArray.from_arrays(block.starts, names.take(block.recipients)),
        }
        if block.marks is not None:
            columns["is_reply"] = pa.array(block.marks == REPLY)
        file = partial / f"part-{copy:05}.parquet"
        pq.write_table(pa.table(columns), file, _ROW_GROUP)
    return partial.rename(folder)
