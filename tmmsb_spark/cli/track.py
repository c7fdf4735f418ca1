"""The ``track`` job."""

import argparse

from tmmsb_spark.cli.fit_options import add_fit_arguments, add_k_or_auto_argument, fit_plan
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_packed
from tmmsb_spark.cli.options import add_output_arguments, number
from tmmsb_spark.cli.report import (
    add_directory_file_arguments,
    add_group_names_argument,
    directory_options,
)
from tmmsb_spark.cli.summaries import describe_automated, describe_home, describe_k
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.report.tracking import TrackingReport
from tmmsb_spark.workflows.staff import Unmasked
from tmmsb_spark.workflows.tracking.folder import Tracking
from tmmsb_spark.workflows.tracking.run import Tracker, TrackOptions
from tmmsb_spark.workflows.tracking.windows import PERIODS

_SHOWN_WINDOWS = 12
_KINDS = {
    "moved": "Moves between groups",
    "grew": "Groups that grew",
    "shrank": "Groups that shrank",
    "split": "Groups that split",
    "merged": "Pairs of groups that merged",
    "link_rose": "Links that became busier",
    "link_fell": "Links that became quieter",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_k_or_auto_argument(parser)
    parser.add_argument(
        "--window",
        choices=list(PERIODS),
        help=f"the span of each model, in --timezone (default: {DEFAULTS.window})",
    )
    parser.add_argument(
        "--split",
        metavar="DATE",
        help="compare the mail before this date or time with the rest, in the place of --window",
    )
    parser.add_argument(
        "--warm-start", metavar="MODEL", help="keep the groups of this model, and of its report"
    )
    parser.add_argument(
        "--strength",
        type=number(0, 1),
        default=DEFAULTS.strength,
        metavar="S",
        help="the share of the earlier evidence that a window inherits, from 0 to 1 "
        f"(default: {DEFAULTS.strength})",
    )
    add_output_arguments(parser, "the folder to write, or an earlier run's to bring up to date")
    add_group_names_argument(parser)
    add_directory_file_arguments(parser)
    add_fit_arguments(parser, by_window=True)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    check_input(args)
    zone = args.timezone or DEFAULTS.timezone
    plan = fit_plan(args)
    options = TrackOptions(plan, args.window, args.strength, zone, args.split)
    tracker = Tracker(args.output, options, args.overwrite, args.input)
    report = TrackingReport(directory_options(args), args.group_names)
    report.check(tracker.options.plan.k)
    with open_packed(args) as (source, log):
        result = tracker.run(log, {"input": source.counts()}, report.describe, Unmasked.of(source))
        lines = [source.summary(), *_describe_windows(result), "", *_describe_changes(result)]
    return "\n".join([*lines, "", f"Wrote {args.output}; open its report.html in a browser."])


def _describe_windows(result: Tracking) -> list[str]:
    summary, windows = result.summary, result.windows.drop(columns=["start", "end", "moves"])
    fitted, models, opening = len(summary["fitted"]), len(summary["models"]), summary["opening"]
    source = f"found in the mail up to {opening[-1]}"
    if summary["options"]["warm_start"]:
        source = "continued from the warm start"
    elif summary["options"]["split"]:
        source = f"found in the mail {' and '.join(opening)} the split"
    lines = [
        describe_home(summary["home"], summary["staff"], summary["people"]),
        *describe_automated(summary["automated"]),
        *([describe_k(summary["selection"])] if summary["selection"] else []),
        f"Windows: {fitted:,} fitted, {models - fitted:,} unchanged, "
        f"{len(windows) - models:,} empty. "
        f"The groups were {source}.",
    ]
    if untimed := summary["messages_without_time"]:
        lines.append(f"Messages left out for having no time: {untimed:,}.")
    rows = [[name, *(f"{n:,}" for n in counts)] for name, *counts in windows.to_numpy()]
    lines += ["", table(list(windows.columns), rows[-_SHOWN_WINDOWS:], left=[0])]
    if len(rows) > _SHOWN_WINDOWS:
        lines.append(f"These are the last {_SHOWN_WINDOWS}; windows/ has all {len(rows):,}.")
    return lines


def _describe_changes(result: Tracking) -> list[str]:
    if result.changes is None:
        return ["The log spans too little time to tell a change from chance."]
    if result.changes.empty:
        return ["Nothing changed by more than chance would give."]
    counts = result.changes["kind"].value_counts()
    found = [f"{text}: {counts[kind]:,}." for kind, text in _KINDS.items() if kind in counts]
    return ["Changes beyond chance, all in changes/:", *found]
