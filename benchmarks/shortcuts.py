"""What each Spark setting, and each second path for speed, saves of a whole job.

    python -m benchmarks.shortcuts --data DIR [--repeats N] [SHORTCUT ...]

Each is cut out of a copy of the package, so the package needs no switches for this.
"""

import argparse
import compileall
import shutil
import tempfile
from functools import cached_property
from itertools import groupby
from pathlib import Path
from statistics import median
from typing import NamedTuple

import tmmsb_spark
from benchmarks import ingest
from benchmarks.processes import run_job, run_module
from benchmarks.recipients_speed import split
from benchmarks.workloads import kernel_lists, workload_r

PACKAGE = Path(tmmsb_spark.__file__).parent
_CSV_MEGABYTES = 250


class Shortcut(NamedTuple):
    job: str  # a method of Jobs
    file: str
    code: str
    without: str = ""


SHORTCUTS = {
    "malloc": Shortcut("fit_r", "cli/session.py", "**_KEEP_FREED_MEMORY,"),
    "compiler": Shortcut("fit_r", "cli/session.py", "-XX:TieredStopAtLevel=1"),
    "daemon": Shortcut(
        "fit_r", "cli/session.py", "tmmsb_spark.engine.local_daemon", "pyspark.daemon"
    ),
    "arrow-batch": Shortcut("fit_r", "cli/session.py", "str(4 << 20)", "str(64 << 20)"),
    "no-shuffle": Shortcut(
        "fit_r", "logs/read/pipeline.py", "any(map(self._is_spread, self.found.groups))", "True"
    ),
    "ties-in-one-task": Shortcut("fit_lists", "engine/distributed.py", "6_000_000", "0"),
    "one-task": Shortcut("fit_enron", "engine/backends.py", "if is_small else", "if False else"),
    "driver-reads": Shortcut("fit_enron", "logs/reading.py", "pipeline.found.is_small", "False"),
    "usual-addresses": Shortcut(
        "ingest_names", "logs/clean/addresses.py", "_USUAL_ENTRIES(lowered)", "['']"
    ),
    "few-ranks": Shortcut("evaluate_r", "evaluation/ranking.py", "> _FEW", "> 0"),
    "direct-rows": Shortcut("score_r", "logs/log.py", "if self.key or", "if True or"),
    "direct-write": Shortcut("score_r", "engine/mapped.py", "if on_disk:", "if False:"),
}


class Jobs:
    """Each method gives a module and its arguments, all but the output."""

    def __init__(self, data: Path, work: Path, scratch: Path) -> None:
        self.enron = data.resolve() / "enron" / "messages.csv"
        self.lists, self.r = kernel_lists(data, work), workload_r(data, work)
        self.scratch = scratch

    @property
    def fit_r(self) -> list:
        return ["tmmsb_spark", "fit", self.r, "--k", 20]

    @property
    def fit_lists(self) -> list:
        """Distributed, as a log a little larger would be."""
        return ["tmmsb_spark", "fit", self.lists, "--k", 20, "--partitions", 2]

    @property
    def fit_enron(self) -> list:
        """A small log, with K left to be chosen."""
        return ["tmmsb_spark", "fit", self.enron]

    @cached_property
    def ingest_names(self) -> list:
        ingest.write_log(self.scratch / "log.csv", *ingest.TABLES["names"], _CSV_MEGABYTES)
        return ["tmmsb_spark", "ingest", self.scratch / "log.csv"]

    @property
    def evaluate_r(self) -> list:
        return ["tmmsb_spark", "evaluate", *self._last_fifth]

    @property
    def score_r(self) -> list:
        return ["tmmsb_spark", "score", *self._last_fifth]

    @cached_property
    def _last_fifth(self) -> list:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        earlier, later = split(self.r, folder)
        run_job("fit", earlier, "--k", 20, "--output", folder / "model")
        return [later, "--model", folder / "model"]


def seconds_without(shortcut: Shortcut | None, job: list) -> float:
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name, PACKAGE.name)
        shutil.copytree(PACKAGE, copy)
        if shortcut is not None:
            (copy / shortcut.file).write_text(cut_out(shortcut))
        compileall.compile_dir(copy, quiet=1)
        return run_module(*job, "--output", Path(name, "output"), folder=name).seconds


def cut_out(shortcut: Shortcut) -> str:
    """The source of the shortcut's file without it."""
    source = (PACKAGE / shortcut.file).read_text()
    if source.count(shortcut.code) != 1:
        raise LookupError(f"{shortcut.file} must hold {shortcut.code!r} exactly once")
    return source.replace(shortcut.code, shortcut.without)


def compare(names: list[str], job: list, repeats: int) -> None:
    cases = [None, *(SHORTCUTS[name] for name in names)]
    rounds = [[seconds_without(case, job) for case in cases] for _ in range(repeats)]
    usual, *others = zip(*rounds, strict=True)
    print(f"  as it is: {_listed(usual)}")
    for name, seconds in zip(names, others, strict=True):
        saving = 1 - median(usual) / median(seconds)
        print(f"  without {name}: {_listed(seconds)}, so it saves {saving:.0%}", flush=True)


def _listed(seconds: tuple[float, ...]) -> str:
    return ", ".join(f"{each:.1f}" for each in seconds) + " s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shortcuts", nargs="*", help=f"of {', '.join(SHORTCUTS)} (default: all)")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="for the logs")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        jobs = Jobs(args.data, args.work.resolve(), Path(scratch))
        for job, names in groupby(args.shortcuts or SHORTCUTS, lambda name: SHORTCUTS[name].job):
            print(job, flush=True)
            compare(list(names), getattr(jobs, job), args.repeats)


if __name__ == "__main__":
    main()
