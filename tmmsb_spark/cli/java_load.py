"""Guess, before Spark starts, whether a job leaves its heavy work to Python."""

import argparse
from itertools import islice
from pathlib import Path

_DIRECT_JOBS = ("fit", "select-k", "compare", "track", "score", "recommend")
_LIGHT_BYTES = 16 << 20
_MOST_FILES = 1000


def is_light_for_java(args: argparse.Namespace) -> bool:
    """True for a small local input, and for Parquet that Python reads directly.

    A wrong guess costs time, and changes no result.
    """
    if args.job in ("demo", "simulate"):
        return True
    names = [*(getattr(args, "input", None) or ()), *(getattr(args, "recent", None) or ())]
    paths = [Path(name) for name in names]
    try:
        if args.job == "nightly" or not paths or not all(path.exists() for path in paths):
            return False
        found = (file for path in paths for file in (path, *islice(path.rglob("*"), _MOST_FILES)))
        files = [file for file in found if file.is_file() and file.name[0] not in "._"]
        size = sum(file.stat().st_size for file in files)
    except OSError:  # the reader will name the cause
        return False
    if size <= _LIGHT_BYTES and len(files) < _MOST_FILES // 2:
        return True
    is_parquet = all(file.suffix == ".parquet" for file in files)
    return args.job in _DIRECT_JOBS and is_parquet and not _has_filters(args)


def _has_filters(args: argparse.Namespace) -> bool:
    from tmmsb_spark.cli.inputs import read_options  # jobs without logs start sooner without it

    return read_options(args).has_filters
