"""The ``recommend`` job. Its form for one sender imports no Spark without --recent."""

import argparse
import logging

from tmmsb_spark.advisor import Advisor
from tmmsb_spark.cli.answering import add_recent_argument, check_recent, open_recent
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_input
from tmmsb_spark.cli.options import add_model_argument, add_output_arguments, whole_number
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.errors import InputError
from tmmsb_spark.logs.clean.addresses import split_addresses
from tmmsb_spark.recipients.history import MOST_RECIPIENTS, NO_TIME
from tmmsb_spark.recipients.ranker import check_top
from tmmsb_spark.recipients.windows import LIVE_WINDOW
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.storage.output import OutputKind

SUGGESTIONS = OutputKind("a folder of suggestions", "_recommend.json")

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (INPUT... --output DIR | --sender PERSON) --model MODEL [options]"
    add_model_argument(parser)
    parser.add_argument(
        "--top",
        type=whole_number(1),
        default=10,
        metavar="N",
        help="suggestions a draft (default: 10)",
    )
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
    circle = advisor._circle(args.sender, named)
    sender = circle[0]
    if check_recent(args):
        _observe_recent(advisor, sender, args)
    for name in circle:
        if name not in advisor._ids:
            logger.warning(f"the model does not know {name}, who counts as a newcomer.")
    role, suggestions = advisor._explain(circle, args.top)
    rows = [[person, f"{score:.3g}", reason] for person, score, reason in suggestions]
    return "\n".join(
        [
            f"{sender} most likely writes as group {role.argmax()} here ({role.max():.0%}).",
            "",
            table(["person", "score", "why"], rows, left=[0, 1, 2])
            if rows
            else "Everyone whom the model knows is on the draft already.",
        ]
    )


def _observe_recent(advisor: Advisor, sender: str, args: argparse.Namespace) -> None:
    """Show the advisor the end of the sender's mailbox, with room for messages of one instant."""
    from pyspark.sql import functions as F

    from tmmsb_spark.cli.session import spark_session

    with spark_session(args) as spark, open_recent(spark, args) as recent:
        assert recent is not None
        is_own = (F.col("sender") == sender) | F.array_contains("recipients", sender)
        own = recent.messages.where(is_own & (F.size("recipients") <= MOST_RECIPIENTS))
        time = F.col("timestamp").cast("double").alias("time")
        rows = own.select("sender", "recipients", time).distinct()
        latest = rows.sort(F.desc_nulls_first("time")).limit(10 * LIVE_WINDOW).collect()
    for row in latest:
        advisor._observe((row.sender, *row.recipients), NO_TIME if row.time is None else row.time)


def _all_drafts(args: argparse.Namespace) -> str:
    from tmmsb_spark.cli.session import spark_session
    from tmmsb_spark.engine.publishing import check_rows, rows_output
    from tmmsb_spark.engine.tables import read_table
    from tmmsb_spark.recipients.batch import count_rows, recommend

    check_input(args)
    inputs = [*args.input, *check_recent(args), args.model]
    output = rows_output(args.output, SUGGESTIONS, args.overwrite, inputs)
    model = read_model(args.model)
    model.check_ranker()
    with (
        spark_session(args) as spark,
        open_input(spark, args, drafts=True) as log,
        open_recent(spark, args) as recent,
        output.staged() as folder,
    ):
        logger.info("Suggesting recipients")
        live = None if recent is None else recent.direct or recent.messages
        recommend(log.direct or log.messages, model, args.top, live).write(folder)
        check_rows(folder, log.tally.kept)
        drafts, unknown = count_rows(read_table(spark, folder))
        counts = {"drafts": drafts, "with_unknown_people": unknown, "input": log.counts()}
        lines = [log.summary()]
        if recent:
            counts["recent"] = recent.counts()
            lines.append(f"Recent mail: {recent.summary()}")
        (folder / SUGGESTIONS.marker).write_json({"top": args.top, **counts})
    lines.append(f"Suggested up to {args.top} people for each of {drafts:,} drafts.")
    if unknown:
        lines.append(f"Drafts with people whom the model does not know: {unknown:,}.")
    return "\n".join([*lines, f"Wrote {args.output}."])
