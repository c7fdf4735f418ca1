"""Speed and memory of ``ingest``, as ratios of whole processes. Run nothing beside it.

python -m benchmarks.ingest                    # every case, on 1,000 MB
python -m benchmarks.ingest plain --size 100   # one case, smaller
python -m benchmarks.ingest readers            # what Arrow is worth beside Python's csv
"""

import argparse
import json
import random
import tempfile
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from time import process_time
from unittest.mock import patch

from benchmarks.processes import run_job, run_module

Message = tuple[int, datetime, int, list[int]]

PEOPLE = 100_000
BODY = "The minutes are attached, with the figures that we went through on Monday.\n" * 50


def plain(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    listed = ";".join(f"p{person}@example.com" for person in recipients)
    return f"{number},{time.isoformat()},p{sender}@example.com,{listed}\n"


def names(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    def named(people: list[int]) -> str:
        return ", ".join(f'""Reyes, Ana {p}"" <P{p}@Example.com>' for p in people)

    people = f'"{named([sender])}","{named(recipients[:2])}","{named(recipients[2:])}"'
    return f'<{number}@example.com>,{time.isoformat()}Z,{people},"Minutes, week {number % 52}"\n'


def trace(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    start = f'"{time:%m/%d/%Y %I:%M:%S %p}","p{sender}@example.com"'
    end = f'"Minutes, week {number % 52}","<{number}@example.com>","{number:036x}","Delivered"'
    return "".join(f'{start},"p{person}@example.com",{end}\n' for person in recipients)


def mbox(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    listed = ", ".join(f"Ana Reyes <p{person}@example.com>" for person in recipients)
    return (
        f"From - {time.ctime()}\nMessage-ID: <{number}@example.com>\nFrom: p{sender}@example.com\n"
        f"To: {listed}\nDate: {time:%a, %d %b %Y %H:%M:%S} +0000\n\n{BODY}\n"
    )


def jsonl(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    listed = [f"p{person}@example.com" for person in recipients]
    row = {"id": number, "time": time.isoformat(), "from": f"p{sender}@example.com", "to": listed}
    return json.dumps(row) + "\n"


def postfix(number: int, time: datetime, sender: int, recipients: list[int]) -> str:
    end = "relay=mx.example.com[192.0.2.1]:25, delay=0.4, dsn=2.0.0, status=sent (250 Ok)"
    texts = [
        "client=pc.example.com[192.0.2.7]",
        f"message-id=<{number}@example.com>",
        f"from=<p{sender}@example.com>, size=2000, nrcpt={len(recipients)} (queue active)",
        *(f"to=<p{person}@example.com>, {end}" for person in recipients),
        "removed",
    ]
    return "".join(f"{time.isoformat()}Z mx postfix/x[1]: {number:010X}: {t}\n" for t in texts)


OTHERS = {"jsonl": jsonl, "postfix": postfix}  # of which Spark makes no copy to compare with
TABLES = {
    "plain": ("message_id,timestamp,sender,recipients\n", plain),
    "names": ("Message-ID,Date,From,To,Cc,Subject\n", names),
    "trace": (
        "Received,SenderAddress,RecipientAddress,Subject,MessageId,MessageTraceId,Status\n",
        trace,
    ),
}


def messages() -> Iterator[Message]:
    draw = random.Random(0)
    for number in count():
        sender, *recipients = (draw.randrange(PEOPLE) for _ in range(draw.randint(2, 6)))
        yield number, datetime(2024, 1, 13) + timedelta(seconds=number), sender, recipients


def write_log(path: Path, header: str, spell: Callable[..., str], megabytes: float) -> None:
    with path.open("w") as file:
        size = file.write(header)
        for message in messages():
            size += file.write(spell(*message))
            if size >= megabytes * 1e6:
                return


def against_copy(case: str, megabytes: float, work: Path) -> None:
    write_log(work / "log.csv", *TABLES[case], megabytes)
    copy = run_module("benchmarks.ingest", "--copy", work / "log.csv", work / "copy")
    ingest = run_job("ingest", work / "log.csv", "--output", work / "messages")
    print(f"{case}, {megabytes:g} MB: ingest takes {ingest.seconds / copy.seconds:.2f} × the copy")
    print(f"  copy    {copy}\n  ingest  {ingest}", flush=True)


def mbox_memory(megabytes: float, work: Path) -> None:
    peaks = []
    for size in (megabytes / 10, megabytes):
        write_log(work / "log.mbox", "", mbox, size)
        ingest = run_job("ingest", work / "log.mbox", "--output", work / "messages", "--overwrite")
        print(f"mbox, {size:g} MB: {ingest}", flush=True)
        peaks.append(ingest.memory)
    growth = ", ".join(f"{name} {peaks[1][name] / peaks[0][name]:.2f} ×" for name in peaks[0])
    print(f"  ten times the mail takes this much memory: {growth}")


def readers(megabytes: float, work: Path) -> None:
    """The processor time of one task that reads a CSV, with each way of splitting its lines."""
    from tmmsb_spark.readers.detect.inventory import take_inventory
    from tmmsb_spark.readers.options import ReadOptions
    from tmmsb_spark.readers.read.pieces import Piece
    from tmmsb_spark.readers.read.pipeline import Reader

    write_log(work / "log.csv", *TABLES["plain"], megabytes)
    (group,) = take_inventory(None, [str(work / "log.csv")], ReadOptions()).groups
    reader = Reader([(group.layout, group.seen)], ReadOptions(), allowed=[])

    def seconds() -> float:
        began = process_time()
        sum(map(len, reader.events([Piece(0, 0, group.files[0])])))
        return process_time() - began

    with_arrow = seconds()
    with patch("tmmsb_spark.readers.files.delimited._regular", return_value=None):
        without = seconds()
    print(f"Arrow: {with_arrow:.1f} s, {with_arrow / without:.2f} × Python's {without:.1f} s")


def copy_to_parquet(source: str, target: str) -> None:
    from benchmarks.references import session

    spark = session()
    spark.read.csv(source, header=True, escape='"').write.parquet(target)
    spark.stop()


def main() -> None:
    cases = [*TABLES, *OTHERS, "mbox", "readers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}")
    parser.add_argument("--size", type=float, default=1000, metavar="MB")
    parser.add_argument("--copy", nargs=2, help=argparse.SUPPRESS)  # the reference process
    args = parser.parse_args()
    if args.copy:
        return copy_to_parquet(*args.copy)
    if not set(args.cases) <= set(cases):
        parser.error(f"choose cases from {', '.join(cases)}")
    for case in args.cases or cases:
        with tempfile.TemporaryDirectory() as work:
            if case == "mbox":
                mbox_memory(args.size, Path(work))
            elif case in OTHERS:
                write_log(Path(work) / "log", "", OTHERS[case], args.size)
                print(f"{case}: {run_job('ingest', Path(work) / 'log', '--output', f'{work}/out')}")
            elif case == "readers":
                readers(args.size, Path(work))
            else:
                against_copy(case, args.size, Path(work))


if __name__ == "__main__":
    main()
