"""The ``--recent`` option of ``recommend`` and ``score``. Imports no Spark until it is opened."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tmmsb_spark.cli.inputs import check_input, open_input

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from tmmsb_spark.logs.log import Log


def add_recent_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recent",
        metavar="INPUT",
        action="append",
        help="mail since the model was fitted, read like INPUT but without --since and --until; "
        "may be repeated",
    )


def check_recent(args: argparse.Namespace) -> list[str]:
    """The paths, checked before Spark starts."""
    if args.recent:
        check_input(_as_input(args))
    return args.recent or []


@contextmanager
def open_recent(spark: "SparkSession", args: argparse.Namespace) -> Iterator["Log | None"]:
    if not args.recent:
        yield None
        return
    with open_input(spark, _as_input(args)) as log:
        yield log


def _as_input(args: argparse.Namespace) -> argparse.Namespace:
    """The dates choose what to answer, and the mail before them is what it draws on."""
    return argparse.Namespace(**vars(args) | {"input": args.recent, "since": None, "until": None})
