"""The ``export`` job. It starts no Spark."""

import argparse

from tmmsb_spark.cli import report
from tmmsb_spark.cli.options import add_count, add_model_argument, add_output_arguments
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.report.export import FORMATS, export
from tmmsb_spark.storage.model_folder import read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument(
        "--to",
        choices=FORMATS,
        required=True,
        help="a graph of who wrote to whom, a table of the people, or the report's tables",
    )
    add_output_arguments(parser, "the file to write, or the folder of tables", metavar="FILE")
    fewest = "leave out edges of under N messages"
    add_count(parser, "--min-messages", fewest, default=DEFAULTS.min_messages)
    report.add_naming_arguments(parser)
    report.add_directory_arguments(parser)


def run(args: argparse.Namespace) -> str:
    model, reading = read_model(args.model), report.directory_options(args)
    how = args.to, args.min_messages, args.overwrite, args.anonymous
    done = export(model, args.output, *how, reading, args.group_names)
    lines = report.describe_directory(model, done.directory, args.anonymous)
    if done.analysis:
        lines += report.describe_analysis(done.analysis)
    return "\n".join([*lines, f"Wrote {done.what} to {args.output}."])
