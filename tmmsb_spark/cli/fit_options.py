"""The flags of every job that fits models."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from tmmsb_spark.cli.options import add_count, number, whole_number
from tmmsb_spark.inference.options import BURSTS, INFERENCES, FitOptions
from tmmsb_spark.inference.variants import VARIANTS

if TYPE_CHECKING:
    from tmmsb_spark.workflows.fit import FitPlan


def add_k_or_auto_argument(parser: argparse.ArgumentParser) -> None:
    """``args.k`` is None where k is to be chosen."""
    parser.add_argument(
        "--k",
        type=lambda text: None if text == "auto" else whole_number(1)(text),
        help="number of groups (default: auto, which chooses it from the log)",
    )


def add_home_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--home",
        metavar="DOMAIN,...",
        help="the organisation's own domains, with those below them: the mail of its staff "
        "defines the groups. none treats everyone alike (default: detect them)",
    )


def add_groups_only_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--groups-only",
        action="store_true",
        help="skip what only recommend and score need, which is quicker",
    )


def add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    """All that ``fit_plan`` reads."""
    add_k_or_auto_argument(parser)
    parser.add_argument(
        "--warm-start", metavar="MODEL", help="continue from this model; groups keep their numbers"
    )
    add_home_argument(parser)
    add_groups_only_argument(parser)
    add_fit_arguments(parser)


def add_fit_arguments(parser: argparse.ArgumentParser, by_window: bool = False) -> None:
    """A fit ``by_window`` is always collapsed, and its windows do not estimate α."""
    usual, slow = FitOptions(), FitOptions.of(inference="mean-field")
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--variant",
        choices=list(VARIANTS),
        help=f"paper is the model as published (default: {usual.variant}, which allows for "
        "how much mail each person gets)",
    )
    if not by_window:
        group.add_argument(
            "--inference",
            choices=list(INFERENCES),
            help="mean-field is the paper's own algorithm, for its variant and small logs, with "
            f"--max-iter {slow.max_iter} and --tol {slow.tol:g} (default: {usual.inference})",
        )
    usual_alpha = usual.alpha if by_window else "estimated"
    group.add_argument(
        "--alpha",
        type=number(0),
        metavar="A",
        help=f"prior of a membership; lower is purer (default: {usual_alpha})",
    )
    group.add_argument(
        "--bursts",
        choices=BURSTS,
        help="auto lets replies stand for their thread's opening and damps repeated pairs; "
        f"ignore takes mail as it is, like the paper variant (default: {usual.bursts})",
    )
    add_count(group, "--seed", f"random seed (default: {usual.seed})", least=0, metavar="S")
    starts = f"spectral starts to try, beside any from communities (default: {usual.restarts})"
    add_count(group, "--restarts", starts, metavar="R")
    add_count(group, "--max-iter", f"most passes (default: {usual.max_iter})")
    group.add_argument(
        "--tol",
        type=number(0),
        metavar="T",
        help="relative change of the objective that counts as converged (default: stop when the "
        f"memberships have settled; {usual.tol:g} for the paper variant)",
    )
    group.add_argument(
        "--partitions",
        type=whole_number(1),
        metavar="P",
        help="spread every pass over this many partitions (default: by the size of the log; "
        "a small one is fitted inside single tasks)",
    )


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """None for each one that was left out: its default may depend on the others."""
    return {option.name: getattr(args, option.name, None) for option in fields(FitOptions)}


def fit_options(args: argparse.Namespace) -> FitOptions:
    return FitOptions.of(**given_options(args))


def fit_plan(args: argparse.Namespace) -> "FitPlan":
    from tmmsb_spark.workflows.fit import FitPlan  # it imports Spark

    return FitPlan.of(args.k, given_options(args), args.warm_start, args.home, args.groups_only)
