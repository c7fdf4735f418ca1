"""What each of the settings that a local job gives Spark saves of a whole fit.

python -m benchmarks.settings --data DIR [--log kernel-lists|r] [--repeats N] [SETTING ...]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.processes import run_job
from benchmarks.workloads import kernel_lists, workload_r

_JAVA = "spark.driver.extraJavaOptions"
# Each is taken back by giving Spark's own default.
DEFAULTS = {
    "plain-cache": {"spark.sql.inMemoryColumnarStorage.compressed": "true"},
    "plain-shuffle": {"spark.shuffle.compress": "true"},
    "plain-broadcast": {"spark.broadcast.compress": "true"},
    "malloc": {
        "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": "131072",
        "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": "131072",
    },
    "compiler": {_JAVA: "-XX:+UseParallelGC"},
    "collector": {_JAVA: "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"},
    "daemon": {"spark.python.daemon.module": "pyspark.daemon"},
    "arrow-batch": {"spark.sql.execution.arrow.maxBytesPerBatch": "64m"},
    "shuffle-partitions": {"spark.sql.shuffle.partitions": "200"},
}


def seconds_with(job: str, log: Path, properties: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as name:
        config = Path(name, "spark.toml")
        lines = [f'"{key}" = "{value}"' for key, value in properties.items()]
        config.write_text("\n".join(["[spark]", *lines]))
        options = "--config", config, "--output", Path(name, "output")
        return run_job(job, log, *options, *(("--k", 20) if job == "fit" else ())).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=f"of {', '.join(DEFAULTS)} (default: all)")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="scratch folder")
    parser.add_argument("--log", choices=["kernel-lists", "r"], default="kernel-lists")
    parser.add_argument("--job", choices=["fit", "ingest"], default="fit")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    log = (workload_r if args.log == "r" else kernel_lists)(args.data, args.work)
    cases = {"": {}} | {name: DEFAULTS[name] for name in args.settings or DEFAULTS}
    rounds = [
        [seconds_with(args.job, log, case) for case in cases.values()] for _ in range(args.repeats)
    ]
    usual, *others = map(median, zip(*rounds, strict=True))
    print(f"with all settings: {usual:.1f} s")
    for name, seconds in zip(list(cases)[1:], others, strict=True):
        print(f"without {name}: {seconds:.1f} s, so it saves {1 - usual / seconds:.0%}")


if __name__ == "__main__":
    main()
