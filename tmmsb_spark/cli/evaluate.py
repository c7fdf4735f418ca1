"""The ``evaluate`` job."""

import argparse
from typing import Any

from tmmsb_spark.cli.fit_options import add_measure_arguments
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_input
from tmmsb_spark.cli.options import add_model_argument, add_output_arguments, add_seed_argument
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.summaries import describe_labels, describe_tasks, describe_test, figure
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.evaluation.labels import read_labels
from tmmsb_spark.evaluation.prediction import MEASURES, RECALL_AT
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.storage.output import Output, OutputKind
from tmmsb_spark.workflows.evaluate import evaluate_model

METRICS = OutputKind("the output of evaluate", "metrics.json")
_TITLES = ["log-likelihood", "rank at full recall", "MRR", *(f"recall@{n}" for n in RECALL_AT)]
_MARKED = "On the messages that open a thread, without the {:.0%} that the log marks as replies:"
_UNMARKED = (
    "The log does not mark replies, so openings are guessed here and below. With the {:.0%} that "
    "follow a message among the same people standing for that one:"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    add_output_arguments(parser, "the folder for metrics.json")
    add_measure_arguments(parser)
    add_seed_argument(parser, "seed of any sample")
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    check_input(args)
    model = read_model(args.model)
    labels = None if args.labels is None else read_labels(args.labels, args.pseudonym_key)
    if labels:
        labels.rows_in(model.people)  # labels of strangers are refused before Spark starts
    inputs = [*args.input, args.model, *filter(None, [args.labels])]
    output = Output(args.output, METRICS, args.overwrite, inputs)
    with spark_session(args) as spark, open_input(spark, args) as log:
        metrics = evaluate_model(log.direct, model, labels, args.seed, args.sample)
    with output.staged() as folder:
        (folder / METRICS.marker).write_json(metrics | {"input": log.counts()})
    wrote = f"Wrote {output.location / METRICS.marker}."
    return "\n\n".join([log.summary(), *_describe(metrics), wrote])


def _describe(metrics: dict[str, Any]) -> list[str]:
    methods = _methods(metrics)
    parts = [describe_test(metrics), _table(methods)]
    if openings := metrics["openings"]:
        title = _MARKED if openings["are_marked"] else _UNMARKED
        parts += [title.format(openings["reply_share"]), _table(_methods(openings))]
    if count := metrics["first_time"]["messages"]:
        parts += [
            f"First-time recipients, in {count:,} messages, among those never written to:",
            _table({name: scores["first_time"] for name, scores in methods.items()}),
        ]
    if "labels" in metrics:
        precision, recall = (
            figure(metrics[name]) + (f" ± {error:.4f}" if (error := metrics[f"{name}_se"]) else "")
            for name in ("bcubed_precision", "bcubed_recall")
        )
        parts.append(
            f"{describe_labels(metrics['labels'])}\nNMI {metrics['nmi']:.3f}; BCubed precision "
            f"{precision}, recall {recall}, F {figure(metrics['bcubed_f'])}."
        )
    return [*parts, describe_tasks(metrics["tasks"])]


def _methods(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {"model": metrics} | {n.replace("_", " "): m for n, m in metrics["baselines"].items()}


def _table(methods: dict[str, dict[str, Any]]) -> str:
    rows = [[name, *(figure(scores[m]) for m in MEASURES)] for name, scores in methods.items()]
    return table(["", *_TITLES], rows, left=(0,))
