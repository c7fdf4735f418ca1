"""The flags of the jobs that fit and evaluate models."""

import argparse
import re
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from tmmsb_spark.cli.options import add_count, number, whole_number
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.prediction import SAMPLE
from tmmsb_spark.evaluation.selection import candidates
from tmmsb_spark.inference.options import BURSTS, INFERENCES, FitOptions, check_k
from tmmsb_spark.inference.variants import VARIANTS

if TYPE_CHECKING:
    from tmmsb_spark.workflows.fit import FitPlan
    from tmmsb_spark.workflows.staff import Overrides


def add_k_or_auto_argument(parser: argparse.ArgumentParser) -> None:
    """``args.k`` is None where k is to be chosen."""
    parser.add_argument(
        "--k",
        type=lambda text: None if text == "auto" else whole_number(1)(text),
        help="number of groups (default: auto, which chooses it from the log)",
    )


def _add_staff_arguments(parser: argparse.ArgumentParser) -> None:
    """They say whose mail defines the groups."""
    parser.add_argument(
        "--home",
        metavar="DOMAIN,...",
        help="the organisation's own domains, with those below them: the mail of its staff "
        "defines the groups. none treats everyone alike (default: detect them)",
    )
    parser.add_argument(
        "--automated",
        metavar="PATTERN",
        action="append",
        help="give matches of 'noreply@*' no say in the groups, like the journal mailboxes, "
        "lists and robots that are detected",
    )
    parser.add_argument(
        "--not-automated",
        metavar="PATTERN",
        action="append",
        help="treat matches as people, whatever is detected; '*' turns the detection off",
    )


def add_groups_only_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--groups-only",
        action="store_true",
        help="train no ranker, which is quicker; recommend and score are then less precise",
    )


def add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    """All that ``fit_plan`` reads."""
    add_k_or_auto_argument(parser)
    parser.add_argument(
        "--warm-start", metavar="MODEL", help="continue from this model; groups keep their numbers"
    )
    add_groups_only_argument(parser)
    add_fit_arguments(parser)


def add_fit_arguments(parser: argparse.ArgumentParser, by_window: bool = False) -> None:
    """A fit ``by_window`` is always collapsed."""
    _add_staff_arguments(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--variant",
        choices=list(VARIANTS),
        help=f"paper is the model as published (default: {DEFAULTS.variant}, which allows for "
        "how much mail each person gets)",
    )
    if not by_window:
        group.add_argument(
            "--inference",
            choices=list(INFERENCES),
            help="mean-field is the paper's own algorithm, for its variant and small logs, with "
            f"--max-iter {DEFAULTS.mean_field_max_iter} and --tol {DEFAULTS.mean_field_tol:g} "
            f"(default: {DEFAULTS.inference})",
        )
    group.add_argument(
        "--alpha",
        type=number(0),
        metavar="A",
        help="prior of a membership; lower is purer (default: estimated)",
    )
    group.add_argument(
        "--bursts",
        choices=BURSTS,
        help="auto lets replies stand for their thread's opening, and damps repeated pairs and "
        f"broadcasts; ignore takes mail as it is (default: {DEFAULTS.bursts})",
    )
    add_count(group, "--seed", f"random seed (default: {DEFAULTS.seed})", least=0, metavar="S")
    starts = f"spectral initialisations, beside any from communities (default: {DEFAULTS.restarts})"
    add_count(group, "--restarts", starts, metavar="R")
    add_count(group, "--max-iter", f"most iterations (default: {DEFAULTS.max_iter})")
    group.add_argument(
        "--tol",
        type=number(0),
        metavar="T",
        help="relative change of the objective that counts as converged (default: stop when the "
        f"memberships have settled; {DEFAULTS.tol:g} for the paper variant)",
    )
    group.add_argument(
        "--partitions",
        type=whole_number(1),
        metavar="P",
        help="spread every iteration over this many partitions (default: by the size of the log; "
        "a small one is fitted inside single tasks)",
    )


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """None for each one that was left out: its default may depend on the others."""
    return {option.name: getattr(args, option.name, None) for option in fields(FitOptions)}


def fit_plan(args: argparse.Namespace) -> "FitPlan":
    """Without a k for a job that tries several. Not every job has the other flags either."""
    from tmmsb_spark.workflows.fit import FitPlan  # it imports Spark

    k = args.k if isinstance(args.k, int) else None
    warm_start, groups_only = vars(args).get("warm_start"), vars(args).get("groups_only", False)
    return FitPlan.of(k, given_options(args), warm_start, args.home, groups_only, overrides(args))


def overrides(args: argparse.Namespace) -> "Overrides":
    from tmmsb_spark.workflows.staff import Overrides  # it imports Spark

    return Overrides.of(args.automated, args.not_automated, args.pseudonym_key)


def add_k_argument(parser: argparse.ArgumentParser, required: bool = True) -> None:
    usual = "" if required else " (default: search for it, as fit does)"
    parser.add_argument(
        "--k",
        type=_values_of_k,
        required=required,
        help=f"numbers of groups to try: 2-7, or 5,10,20{usual}",
    )


def add_measure_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels",
        metavar="CSV",
        help="known groups, as lines of person,label or person,label,weight; "
        "or a model folder, such as a simulation's truth",
    )
    usual = f"all, or {SAMPLE} in a large organisation"
    add_count(parser, "--sample", f"rank about this many messages (default: {usual})")


def _values_of_k(text: str) -> list[int]:
    try:
        return candidates(_listed(text))
    except InputError as error:  # argparse would hide its message
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _listed(text: str) -> list[int]:
    values: set[int] = set()
    for item in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", item)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise argparse.ArgumentTypeError(
                f"expected a rising range such as 2-7 or a list such as 5,10,20, got {text!r}"
            )
        check_k(last := int(found[2] or found[1]))
        values.update(range(int(found[1]), last + 1))
    return list(values)
