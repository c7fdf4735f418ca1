"""The ``score`` job."""

import argparse

from tmmsb_spark.cli.inputs import add_input_arguments, add_recent_argument, open_asked
from tmmsb_spark.cli.options import add_model_argument, add_output_arguments
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.recipients.batch import HISTORIES, check_history
from tmmsb_spark.workflows.answering import SCORES, THRESHOLDS, write_scores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    add_output_arguments(parser, "the folder for the scores, as Parquet")
    add_recent_argument(parser)
    parser.add_argument(
        "--history",
        choices=HISTORIES,
        default=DEFAULTS.history,
        help="live (the default) also draws on --recent and on the earlier rows of INPUT; "
        "frozen uses the model's history alone",
    )
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    check_history(args.history, bool(args.recent))
    with open_asked(args, SCORES) as (asked, lines):
        (messages, unknown, *above), listed = write_scores(asked, args.history)
    if unknown:
        lines.append(f"Messages with people whom the model does not know: {unknown:,}.")
    for threshold, count in zip(THRESHOLDS, above, strict=True):
        lines.append(
            f"Surprise of {threshold} or more: {count:,} ({count / messages:.2%}; "
            f"ordinary mail gives about {10.0**-threshold:.1%})."
        )
    rows = [[f"{surprise:.2f}", *rest] for surprise, *rest in listed]
    header = ["surprise", "message", "sender", "reason"]
    lines += ["", table(header, rows, left=[1, 2, 3]), ""]
    lines.append("A surprise is unusual mail, and no evidence of wrongdoing.")
    return "\n".join([*lines, f"Wrote {args.output}."])
