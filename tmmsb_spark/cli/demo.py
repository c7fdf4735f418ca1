"""The ``demo`` job."""

import argparse

from tmmsb_spark.cli import report
from tmmsb_spark.cli.options import add_output_arguments, add_seed_argument
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.summaries import describe
from tmmsb_spark.demo import DEMO, TEAMS, recovery_of, write_company
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.output import Output

_TITLE = "Who works with whom at an invented company"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "the folder for the mail, its directory, models and report")
    add_seed_argument(parser)


def run(args: argparse.Namespace) -> str:
    output = Output(args.output, DEMO, args.overwrite)
    with spark_session(args) as spark, output.staged() as folder:
        truth = write_company(spark, folder, args.seed)
        model, _, findings = report.write(_report_job(folder, args))
        recovery = recovery_of(model, truth)
        (folder / DEMO.marker).write_json(recovery)
    found = "\n".join(findings)
    return (
        f"{describe(model)}\n\n"
        f"The company is invented, with {len(TEAMS)} teams. The fit saw only its mail.\n"
        f"It put {recovery['in_right_group']} of {recovery['people']} staff in the right team, and "
        f"misplaced {recovery['membership_error']:.1%} of a person's membership on average.\n"
        f"It found {recovery['spanners_found']} of the {recovery['spanners']} people who span two "
        f"teams, and named {recovery['spanners_mistaken'] or 'nobody'} wrongly.\n"
        f"\nThe report sets the groups against the company's staff directory.\n{found}\n\n"
        f"Open {output.location}/report.html in a browser.\n"
        "Beside it are the mail (messages), the directory (directory.csv), the fitted model "
        "(model) and the true one (truth)."
    )


def _report_job(folder: Location, args: argparse.Namespace) -> argparse.Namespace:
    """The arguments of ``tmmsb report`` on the company's mail."""
    parser = argparse.ArgumentParser()
    report.add_arguments(parser)
    words = [
        *((folder / "messages").uri, "--directory", (folder / "directory.csv").uri),
        *("--output", (folder / "report.html").uri, "--save-model", (folder / "model").uri),
        *("--title", _TITLE, "--seed", str(args.seed)),
    ]
    return parser.parse_args(words, argparse.Namespace(job=args.job))
