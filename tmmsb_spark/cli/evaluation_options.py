"""The flags that ``select-k``, ``evaluate`` and ``compare`` share."""

import argparse
import re

from tmmsb_spark.cli.options import add_count
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.prediction import SAMPLE
from tmmsb_spark.evaluation.selection import candidates
from tmmsb_spark.inference.options import check_k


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
