"""The ``compare`` job."""

import argparse
from typing import Any

from tmmsb_spark.cli.fit_options import (
    add_fit_arguments,
    add_k_argument,
    add_measure_arguments,
    fit_plan,
)
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_packed
from tmmsb_spark.cli.options import add_count, add_output_arguments, number
from tmmsb_spark.cli.summaries import describe_labels, describe_test, figure
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.comparison import METHODS, RIVAL_PEOPLE, RIVALS, as_table, check_methods
from tmmsb_spark.evaluation.labels import read_labels
from tmmsb_spark.report.comparison import save_comparison_plots
from tmmsb_spark.storage.output import Output, OutputKind
from tmmsb_spark.workflows.compare import SPLITS, Split, compare_on_split

COMPARISON = OutputKind("the output of compare", "comparison.json")
_TITLES = {
    "rank_at_full_recall": "Rank at full recall (lower is better)",
    "mrr": "MRR",
    "nmi": "NMI with the labels",
    "bcubed_f": "BCubed F with the labels",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_k_argument(parser)
    add_output_arguments(parser, "the folder for comparison.csv, comparison.json and the plots")
    add_measure_arguments(parser)
    parser.add_argument(
        "--methods",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="LIST",
        help=f"some of {','.join(METHODS)} (default: all; with --variant, "
        "that variant and the two other methods)",
    )
    group = parser.add_argument_group("holding messages out")
    group.add_argument(
        "--split",
        choices=SPLITS,
        default=DEFAULTS.split,
        help="test on the latest messages, on random ones, or as in the paper on random ones of "
        f"the most active senders (default: {DEFAULTS.split})",
    )
    group.add_argument(
        "--test-share",
        type=number(0, 1),
        metavar="SHARE",
        help=f"for time and random (default: {DEFAULTS.test_share})",
    )
    add_count(group, "--test-messages", f"for active-senders (default: {DEFAULTS.test_messages})")
    add_count(group, "--test-senders", f"for active-senders (default: {DEFAULTS.test_senders})")
    add_fit_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    plan = fit_plan(args)
    methods = _methods(args)
    split = Split.of(
        args.split,
        test_share=args.test_share,
        test_messages=args.test_messages,
        test_senders=args.test_senders,
    )
    check_input(args)
    labels = None if args.labels is None else read_labels(args.labels, args.pseudonym_key)
    inputs = [*args.input, *filter(None, [args.labels])]
    output = Output(args.output, COMPARISON, args.overwrite, inputs)
    with open_packed(args) as (source, log):
        plan = plan.reading(source)
        result = compare_on_split(log, plan, args.k, split, labels, methods, args.sample)
    with output.staged() as folder:
        scores = as_table(result)
        (folder / "comparison.csv").write_bytes(scores.to_csv(index=False).encode())
        save_comparison_plots(scores, folder)
        (folder / COMPARISON.marker).write_json(result | {"input": source.counts()})
    wrote = f"Wrote the table and the plots to {output.location}."
    return "\n\n".join([source.summary(), *_describe(result), wrote])


def _methods(args: argparse.Namespace) -> list[str]:
    if args.methods is None:
        return [args.variant, *RIVALS] if args.variant else list(METHODS)
    if args.variant:
        raise InputError("give --methods or --variant, not both.")
    check_methods(args.methods)
    return args.methods


def _describe(result: dict[str, Any]) -> list[str]:
    lines = [
        f"Fitted {result['training_messages']:,} messages among {result['people']:,} people "
        f"({result['split']['kind']} split).",
        describe_test(result),
    ]
    if "labels" in result:
        lines.append(describe_labels(result["labels"]))
    if result["skipped_methods"]:
        lines.append(
            f"Skipped {' and '.join(result['skipped_methods'])}: the limit is {RIVAL_PEOPLE:,} "
            "people. --min-activity keeps the most active."
        )
    scores = {(entry["k"], entry["method"]): entry for entry in result["scores"]}
    ks, methods = (list(dict.fromkeys(names)) for names in zip(*scores, strict=True))
    parts = ["\n".join(lines)]
    for measure, title in _TITLES.items():
        if measure not in result["scores"][0]:
            continue
        rows = [[k, *(figure(scores[k, name][measure]) for name in methods)] for k in ks]
        baselines = [
            f"{name.replace('_', ' ')} {figure(metrics[measure])}"
            for name, metrics in result["baselines"].items()
            if measure in metrics
        ]
        beside = f"\nWithout groups: {', '.join(baselines)}." * bool(baselines)
        parts.append(f"{title}\n{table(['k', *methods], rows)}{beside}")
    return parts
