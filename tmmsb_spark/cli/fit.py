"""The ``fit`` job."""

import argparse

from tmmsb_spark.cli.fit_options import add_plan_arguments, fit_plan
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_packed
from tmmsb_spark.cli.options import add_output_arguments
from tmmsb_spark.cli.summaries import describe, describe_broadcasts
from tmmsb_spark.storage.model_folder import MODEL
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.model_building import fit_and_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "the model folder to write", metavar="MODEL")
    add_plan_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    plan = fit_plan(args)
    check_input(args)
    output = Output(args.output, MODEL, args.overwrite, args.input)
    with open_packed(args) as (source, log):
        lines = [source.summary(), *describe_broadcasts(log.vocabulary)]
        model = fit_and_save(log, plan.reading(source), output, input=source.counts())
    return "\n".join([*lines, describe(model), "", f"Wrote {args.output}."])
