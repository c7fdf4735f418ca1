"""The options of every job that reads logs, and the way from them to messages.

Nothing here imports Spark until a log is opened.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import TYPE_CHECKING

from tmmsb_spark.cli.options import add_count, number, whole_number
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.people.pseudonyms import check_key_id, errors_redacted, key_id_of
from tmmsb_spark.readers.clean.aliases import read_aliases
from tmmsb_spark.readers.files.sources import check_exists
from tmmsb_spark.readers.formats import FLAGS
from tmmsb_spark.readers.options import DATE_ORDERS, DEFAULT_BAD_SHARE, ReadOptions
from tmmsb_spark.recipients.untrained import NO_RANKER
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.storage.output import OutputKind

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from tmmsb_spark.engine.packed_log import PackedLog
    from tmmsb_spark.readers.log import Log
    from tmmsb_spark.workflows.answering import Asked


def add_input_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "input",
        nargs="+" if required else "*",
        metavar="INPUT",
        help="mail logs: files, folders, globs, or table:NAME for a Spark table",
    )
    add = parser.add_argument_group("reading logs (found from the content by default)").add_argument
    add("--format", choices=FLAGS, metavar="NAME", help=f"one of {', '.join(FLAGS)}")
    add("--sender-col", metavar="NAME", help="the sender's column; a number if there is no header")
    add("--recipients-col", metavar="NAME", action="append", help="one or more, as in To,Cc")
    add("--timestamp-col", metavar="NAME", help="the time's column")
    add("--id-col", metavar="NAME", help="the message id's column")
    add("--count-col", metavar="NAME", help="the column of how many messages a row is, or none")
    add(
        "--encoding",
        metavar="NAME",
        help="of the text, such as cp1250 (default: detected)",
    )
    zone = f"the zone of times that have none (default: {DEFAULTS.timezone})"
    add("--timezone", metavar="ZONE", help=zone)
    add("--date-order", choices=DATE_ORDERS, help="how to read 03/04/2024, if no date settles it")
    add("--year", type=whole_number(1970), help="the year in which a syslog without years starts")
    add(
        "--max-bad-share",
        type=number(0, 1),
        metavar="SHARE",
        help=f"stop if more of the lines are unreadable (default: {DEFAULT_BAD_SHARE})",
    )
    filters = parser.add_argument_group("filters (none by default)")
    add = filters.add_argument
    add("--since", metavar="DATE", help="keep messages from this date or time on")
    add("--until", metavar="DATE", help="keep messages before this date or time")
    add(
        "--aliases",
        metavar="CSV",
        help="merge addresses, given as lines of alias,person; a model remembers them",
    )
    add("--join-plus-tags", action="store_true", help="read ana+tag@ as ana@")
    add("--domain", action="append", help="keep only people in these domains and below them")
    add("--exclude", metavar="PATTERN", action="append", help="leave out matches of 'noreply@*'")
    add_count(filters, "--max-recipients", "drop messages with over N recipients")
    add_count(
        filters, "--min-activity", "leave out people who sent and received under N messages in all"
    )
    add_count(filters, "--min-sent", "leave out people who sent under N messages")
    parser.add_argument(
        "--pseudonym-key",
        metavar="FILE",
        help="replace addresses and message ids by hashes keyed with the secret in this file",
    )


def add_recent_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recent",
        metavar="INPUT",
        action="append",
        help="mail since the model was fitted, read like INPUT but without --since and --until; "
        "may be repeated",
    )


def recent_input(args: argparse.Namespace) -> argparse.Namespace:
    """``args`` with --recent as the input, checked. The dates only choose what to answer."""
    recent = argparse.Namespace(**vars(args) | {"input": args.recent, "since": None, "until": None})
    check_input(recent)
    return recent


def check_input(args: argparse.Namespace) -> None:
    """Everything that can be checked before Spark starts."""
    options = read_options(args)
    key = read_key(options.pseudonym_key)
    with errors_redacted(key):
        for name in args.input:
            check_exists(name)
        if options.aliases is not None:
            read_aliases(options.aliases)
    if (path := _model(args)) is not None:
        # No key is needed for input that ``ingest`` wrote with the model's key.
        model, recent = read_model(path), getattr(args, "recent", None) or []
        given = key.id if key else _ingested_key_id([*args.input, *recent])
        check_key_id(model.folder, key_id_of(model.people), given)


@contextmanager
def open_input(
    spark: "SparkSession", args: argparse.Namespace, drafts: bool = False
) -> Iterator["Log"]:
    """The job's log, checked and counted. ``drafts`` keeps messages without recipients."""
    from tmmsb_spark.readers.reading import open_log

    with open_log(spark, args.input, read_options(args), drafts, model=_model(args)) as log:
        yield log


@contextmanager
def open_packed(args: argparse.Namespace) -> Iterator[tuple["Log", "PackedLog"]]:
    """The log of a job that fits."""
    from tmmsb_spark.readers.reading import open_log

    options, model = read_options(args), _model(args)
    with (
        spark_session(args) as spark,
        open_log(spark, args.input, options, for_fit=True, model=model) as source,
        source.packed(args.partitions, remembered=source.aliases.record()) as log,
    ):
        yield source, log


@contextmanager
def open_asked(
    args: argparse.Namespace, kind: OutputKind, drafts: bool = False
) -> Iterator[tuple["Asked", list[str]]]:
    """For ``recommend`` and ``score``, with the summary's first lines. Leaving it publishes."""
    from tmmsb_spark.engine.publishing import rows_output
    from tmmsb_spark.workflows.answering import Asked

    check_input(args)
    of_recent = recent_input(args) if args.recent else None
    inputs = [*args.input, *(args.recent or []), args.model]
    output = rows_output(args.output, kind, args.overwrite, inputs)
    model = read_model(args.model)
    with (
        spark_session(args) as spark,
        open_input(spark, args, drafts) as log,
        open_input(spark, of_recent) if of_recent else nullcontext() as recent,
        output.staged() as folder,
    ):
        lines = [log.summary()]
        if recent:
            lines.append(f"Recent mail: {recent.summary()}")
        if not model.has_ranker:
            lines.append(f"Note: {NO_RANKER}")
        yield Asked(spark, log, recent, model, folder), lines


def read_options(args: argparse.Namespace) -> ReadOptions:
    given = {option.name: getattr(args, option.name) for option in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def _model(args: argparse.Namespace) -> str | None:
    return getattr(args, "model", None) or getattr(args, "warm_start", None)


def _ingested_key_id(inputs: list[str]) -> str | None:
    """The key's id, if ``ingest`` wrote every input with the same key."""
    ids = set()
    for name in inputs:
        try:
            ids.add((Location.of(name) / "_ingest.json").read_json()["pseudonym_key_id"])
        except (OSError, ValueError, LookupError, TypeError):  # any other kind of input
            return None
    return ids.pop() if len(ids) == 1 else None
