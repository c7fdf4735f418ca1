"""Every job and the Python API as whole processes, beside MLlib's ALS. Run nothing beside it.

python -m benchmarks.speed --data DIR                          # three real logs, every job
python -m benchmarks.speed --data DIR --logs R --jobs fit      # some of them
python -m benchmarks.speed --data DIR --beside CHECKOUT        # another commit too, job by job
"""

import argparse
import shutil
import time
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.processes import Measured, run_module, run_python
from benchmarks.workloads import LOGS, split
from tmmsb_spark import Advisor

K = "--k", 20
WARM_UP, CHECKS = 20_000, 3_000  # messages: those that fill the live windows, and those timed


@dataclass(frozen=True)
class Inputs:
    log: Path
    earlier: Path  # its first four fifths
    later: Path

    def jobs(self, work: Path) -> dict[str, tuple]:
        """Python's arguments for each. Those that take a model get one of the earlier mail."""
        log, later, out = self.log, self.later, ("--output", work / "out")
        model, store = ("--model", work / "model"), ("--store", work / "store")
        times = pq.read_table(min(later.glob("*.parquet")), columns=["timestamp"])["timestamp"]
        day = times[len(times) * 9 // 10].as_py().date()
        jobs = {
            "ingest": ("ingest", log, *out),
            "fit": ("fit", log, *K, *out),
            "groups-only": ("fit", log, *K, "--groups-only", *out),
            "select-k": ("select-k", log, *out),
            "report": ("report", log, "--output", work / "out" / "report.html"),
            "report-model": ("report", *model, "--output", work / "out" / "report.html"),
            "export": ("export", *model, "--to", "graphml", "--output", work / "out" / "g.graphml"),
            "evaluate": ("evaluate", later, *model, *out),
            "compare": ("compare", log, *K, *out),
            "recommend": ("recommend", later, *model, *out),
            "score": ("score", later, *model, *out),
            "track": ("track", log, *K, "--window", "quarter", *out),
            "first-night": ("nightly", log, *K, *store, "--day", day - timedelta(days=1)),
            "next-night": ("nightly", log, *K, *store, "--day", day),
        }
        jobs = {name: ("-m", "tmmsb_spark", *words) for name, words in jobs.items()}
        return jobs | {"python": (Path(__file__).with_name("python_api.py"), log, work / "out")}

    def run(self, job: str, work: Path, checkout: Path, patience: float) -> Measured:
        words = self.jobs(work)[job]
        shutil.rmtree(work / "out", ignore_errors=True)
        if "--model" in words and not (work / "model").exists():
            fit = "fit", self.earlier, *K, "--output", work / "model"
            run_module("tmmsb_spark", *fit, folder=checkout)
        if job == "next-night" and not (work / "store").exists():
            self.run("first-night", work, checkout, np.inf)
        return run_python(*words, folder=checkout, most_seconds=patience)


def time_advisor(model: Path, later: Path) -> str:
    """It checks and then observes the first later messages, one by one."""
    advisor = Advisor.load(model)
    rows = pq.read_table(min(later.glob("*.parquet"))).slice(0, WARM_UP + CHECKS)
    seconds = pc.divide(rows["timestamp"].cast("int64"), 1e6).to_pylist()
    messages = zip(rows["sender"].to_pylist(), rows["recipients"].to_pylist(), seconds, strict=True)
    waits = []
    for number, (sender, recipients, when) in enumerate(messages):
        if number >= WARM_UP:
            began = time.perf_counter()
            advisor.check(sender, recipients)
            waits.append(time.perf_counter() - began)
        advisor.observe(sender, recipients, when)
    median, slow = 1000 * np.percentile(waits, [50, 99])
    return f"Advisor.check: median {median:.1f} ms, 99th percentile {slow:.1f} ms"


def time_log(name: str, args: argparse.Namespace) -> list[dict]:
    log = LOGS[name](args.data, args.work)
    inputs, scratch = Inputs(log, *split(log)), args.work / "scratch"
    shutil.rmtree(scratch, ignore_errors=True)
    als = run_module("benchmarks.references", log)
    implicit = run_module("benchmarks.implicit_als", log)
    print(f"\n== {name}\nMLlib's ALS: {als}\nimplicit: {implicit}", flush=True)
    checkouts = {"this": Path(__file__).parents[1]} | (
        {"other": args.beside} if args.beside else {}
    )
    rows = []
    for job in args.jobs or inputs.jobs(scratch):
        for code, checkout in checkouts.items():
            run = inputs.run(job, scratch / code, checkout, args.patience * als.seconds)
            ratios = {
                "÷ ALS": run.seconds / als.seconds,
                "÷ implicit": run.seconds / implicit.seconds,
            }
            rows.append({"log": name, "job": job, "code": code, "seconds": run.seconds} | ratios)
            rows[-1] |= {"driver GiB": run.memory["driver"], "silent s": run.longest_silence}
            print(f"{job} ({code}): {ratios['÷ ALS']:.2f} × ALS, {run}\n  {run.phases}", flush=True)
    if (scratch / "this" / "model").exists():
        print(time_advisor(scratch / "this" / "model", inputs.later))
    return rows


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument

    def absolute(name: str) -> Path:
        return Path(name).resolve()

    add("--data", type=absolute, required=True, help="the public data sets")
    add("--work", type=absolute, default="benchmarks/work", help="scratch folder")
    add("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    add("--jobs", nargs="+", help="default: all")
    add("--beside", type=absolute, help="a checkout of another commit")
    add("--patience", type=float, default=np.inf, help="stop a job at this many times ALS's time")
    args = parser.parse_args()
    table = pd.DataFrame(row for name in args.logs for row in time_log(name, args))
    table = table.set_index(["code", "job", "log"])
    print(table.round(2).to_string())
    if {"kernel-lists", "R"} <= set(args.logs):
        growth = table.xs("R", level="log") / table.xs("kernel-lists", level="log")
        print("Ten times the log takes this many times:")
        print(growth[["seconds", "driver GiB"]].round(1).to_string())


if __name__ == "__main__":
    main()
