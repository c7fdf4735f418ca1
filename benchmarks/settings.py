"""What each of the settings that a local job gives Spark saves of a whole fit.

python -m benchmarks.settings --data DIR [--log kernel-lists|r] [--repeats N] [SETTING ...]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.processes import run_module
from benchmarks.workloads import kernel_lists, workload_r

# Each is taken back by giving Spark's own default.
DEFAULTS = {
    "malloc": {},
    "compiler": {"spark.driver.extraJavaOptions": ""},
    "daemon": {"spark.python.daemon.module": "pyspark.daemon"},
    "arrow-batch": {"spark.sql.execution.arrow.maxBytesPerBatch": "64m"},
}


def seconds_without(setting: str | None, log: Path) -> float:
    module = "benchmarks.default_malloc" if setting == "malloc" else "tmmsb_spark"
    with tempfile.TemporaryDirectory() as name:
        config = Path(name, "spark.toml")
        lines = [f'"{key}" = "{value}"' for key, value in DEFAULTS.get(setting, {}).items()]
        config.write_text("\n".join(["[spark]", *lines]))
        options = "--k", 20, "--config", config, "--output", Path(name, "output")
        return run_module(module, "fit", log, *options).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=f"of {', '.join(DEFAULTS)} (default: all)")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="scratch folder")
    parser.add_argument("--log", choices=["kernel-lists", "r"], default="kernel-lists")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    log = (workload_r if args.log == "r" else kernel_lists)(args.data, args.work)
    names = args.settings or list(DEFAULTS)
    rounds = [[seconds_without(name, log) for name in [None, *names]] for _ in range(args.repeats)]
    usual, *others = map(median, zip(*rounds, strict=True))
    print(f"with all settings: {usual:.1f} s")
    for name, seconds in zip(names, others, strict=True):
        print(f"without {name}: {seconds:.1f} s, so it saves {1 - usual / seconds:.0%}")


if __name__ == "__main__":
    main()
