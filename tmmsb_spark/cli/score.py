"""The ``score`` job."""

import argparse
import logging

from pyspark.sql import functions as F

from tmmsb_spark.cli.answering import add_recent_argument, check_recent, open_recent
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_input
from tmmsb_spark.cli.options import add_model_argument, add_output_arguments
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.engine.publishing import check_rows, rows_output
from tmmsb_spark.engine.tables import read_table
from tmmsb_spark.recipients.batch import HISTORIES, check_history, count_rows, score
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.storage.output import OutputKind

SCORES = OutputKind("a folder of scores", "_score.json")
_THRESHOLDS = 2, 3
_LISTED = 10

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    add_output_arguments(parser, "the folder for the scores, as Parquet")
    add_recent_argument(parser)
    parser.add_argument(
        "--history",
        choices=HISTORIES,
        default="live",
        help="live (the default) also draws on --recent and on the earlier rows of INPUT; "
        "frozen uses the model's history alone",
    )
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    check_history(args.history, bool(args.recent))
    check_input(args)
    recent_paths = check_recent(args)
    inputs = [*args.input, *recent_paths, args.model]
    output = rows_output(args.output, SCORES, args.overwrite, inputs)
    model = read_model(args.model)
    model.check_ranker()
    with (
        spark_session(args) as spark,
        open_input(spark, args) as log,
        open_recent(spark, args) as recent,
        output.staged() as folder,
    ):
        logger.info("Scoring the messages")
        live = None if recent is None else recent.direct or recent.messages
        score(log.direct or log.messages, model, live, args.history).write(folder)
        check_rows(folder, log.tally.kept)
        scores = read_table(spark, folder)
        flagged = (F.col("surprise") >= threshold for threshold in _THRESHOLDS)
        messages, unknown, *above = count_rows(scores, *flagged)
        listed = scores.select("surprise", "message_id", "sender", "reason")
        if above[0] >= _LISTED:  # the rest need not be sorted
            listed = listed.where(F.col("surprise") >= _THRESHOLDS[0])
        listed_rows = listed.sort(F.desc("surprise"), "message_id").limit(_LISTED).collect()
        counts = {"messages": messages, "with_unknown_people": unknown, "input": log.counts()}
        lines = [log.summary()]
        if recent:
            counts["recent"] = recent.counts()
            lines.append(f"Recent mail: {recent.summary()}")
        (folder / SCORES.marker).write_json(counts | {"history": args.history})
    if unknown:
        lines.append(f"Messages with people whom the model does not know: {unknown:,}.")
    for threshold, count in zip(_THRESHOLDS, above, strict=True):
        lines.append(
            f"Surprise of {threshold} or more: {count:,} ({count / messages:.2%}; "
            f"ordinary mail gives about {10.0**-threshold:.1%})."
        )
    rows = [[f"{surprise:.2f}", *rest] for surprise, *rest in listed_rows]
    header = ["surprise", "message", "sender", "reason"]
    lines += ["", table(header, rows, left=[1, 2, 3]), ""]
    lines.append("A surprise is unusual mail, and no evidence of wrongdoing.")
    return "\n".join([*lines, f"Wrote {args.output}."])
