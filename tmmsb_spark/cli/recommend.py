"""The ``recommend`` job. Its form for one sender imports no Spark without --recent."""

import argparse
import logging

from tmmsb_spark.advisor import Advisor
from tmmsb_spark.cli.inputs import (
    add_input_arguments,
    add_recent_argument,
    open_asked,
    open_input,
    recent_input,
)
from tmmsb_spark.cli.options import add_count, add_model_argument, add_output_arguments
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean.addresses import split_addresses
from tmmsb_spark.recipients.history import LIVE_WINDOW, MOST_RECIPIENTS, NO_TIME
from tmmsb_spark.recipients.ranker import check_top

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (INPUT... --output DIR | --sender PERSON) --model MODEL [options]"
    add_model_argument(parser)
    add_count(parser, "--top", "suggestions a draft", default=DEFAULTS.top)
    add_output_arguments(parser, "the folder for the suggestions, as Parquet", required=False)
    add_recent_argument(parser)
    add = parser.add_argument_group("one draft, in place of INPUT and --output").add_argument
    add("--sender", metavar="PERSON", help="print suggestions for this sender, with reasons")
    add("--to", metavar="PERSON", nargs="+", action="extend", help="the recipients so far")
    add_input_arguments(parser, required=False)


def run(args: argparse.Namespace) -> str:
    check_top(args.top)
    if args.sender is not None:
        if args.input or args.output:
            raise InputError(
                "--sender prints one answer. Leave out INPUT and --output, or --sender."
            )
        return _one_draft(args)
    if args.to:
        raise InputError("--to needs --sender. In files, drafts carry their own recipients.")
    if not args.input or not args.output:
        raise InputError("give drafts as INPUT with --output, or one draft with --sender.")
    return _all_drafts(args)


def _one_draft(args: argparse.Namespace) -> str:
    advisor = Advisor.load(args.model, aliases=args.aliases, pseudonym_key=args.pseudonym_key)
    named = [person for text in args.to or [] for person in split_addresses(text)]
    participants = advisor._participants(args.sender, named)
    sender = participants[0]
    if args.recent:
        _observe_recent(advisor, sender, recent_input(args))
    for name in participants:
        if name not in advisor._ids:
            logger.warning(f"the model does not know {name}, who counts as a newcomer.")
    role, suggestions = advisor._explain(participants, args.top)
    rows = [[person, f"{score:.3g}", reason] for person, score, reason in suggestions]
    lead = f"{sender} most likely writes as group {role.argmax()} here ({role.max():.0%})."
    if not rows:
        return f"{lead}\n\nEveryone whom the model knows is on the draft already."
    return lead + "\n\n" + table(["person", "score", "why"], rows, left=[0, 1, 2])


def _observe_recent(advisor: Advisor, sender: str, args: argparse.Namespace) -> None:
    """Show the advisor the end of the sender's mailbox, with room for messages of one instant."""
    from pyspark.sql import functions as F

    with spark_session(args) as spark, open_input(spark, args) as recent:
        is_own = (F.col("sender") == sender) | F.array_contains("recipients", sender)
        own = recent.messages.where(is_own & (F.size("recipients") <= MOST_RECIPIENTS))
        time = F.col("timestamp").cast("double").alias("time")
        rows = own.select("sender", "recipients", time).distinct()
        latest = rows.sort(F.desc_nulls_first("time")).limit(10 * LIVE_WINDOW).collect()
    for row in latest:
        advisor._observe((row.sender, *row.recipients), NO_TIME if row.time is None else row.time)


def _all_drafts(args: argparse.Namespace) -> str:
    from tmmsb_spark.workflows.answering import SUGGESTIONS, write_suggestions

    with open_asked(args, SUGGESTIONS, drafts=True) as (asked, lines):
        drafts, unknown = write_suggestions(asked, args.top)
    lines.append(f"Suggested up to {args.top} people for each of {drafts:,} drafts.")
    if unknown:
        lines.append(f"Drafts with people whom the model does not know: {unknown:,}.")
    return "\n".join([*lines, f"Wrote {args.output}."])
