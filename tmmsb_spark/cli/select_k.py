"""The ``select-k`` job."""

import argparse
from typing import Any

from tmmsb_spark.cli.fit_options import (
    add_fit_arguments,
    add_groups_only_argument,
    add_k_argument,
    fit_plan,
)
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_packed
from tmmsb_spark.cli.options import add_output_arguments
from tmmsb_spark.cli.summaries import describe
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.evaluation.selection import CRITERIA
from tmmsb_spark.storage.output import Output, OutputKind
from tmmsb_spark.workflows.fit import select_fit
from tmmsb_spark.workflows.model_building import train_and_save

SELECTION = OutputKind("the output of select-k", "selection.json")
_TITLES = {"bic": "BIC", "heldout": "held-out log-likelihood", "pairs": "hidden pairs"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_k_argument(parser, required=False)
    parser.add_argument(
        "--criterion",
        choices=CRITERIA,
        help="what decides: the paper's BIC, or the likelihood of held-out messages or of hidden "
        "pairs of people (default: pairs, or bic for --variant paper)",
    )
    add_output_arguments(parser, "the folder for selection.json and model/")
    add_groups_only_argument(parser)
    add_fit_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> str:
    plan = fit_plan(args)
    check_input(args)
    output = Output(args.output, SELECTION, args.overwrite, args.input)
    with open_packed(args) as (source, log):
        fit = select_fit(log, plan.reading(source), args.k, args.criterion)
        with output.staged() as folder:
            model = train_and_save(folder / "model", log, fit, input=source.counts())
            (folder / SELECTION.marker).write_json(selection := fit.info["selection"])
    wrote = f"Wrote {output.location / SELECTION.marker} and {output.location / 'model'}."
    return "\n\n".join([source.summary(), _scores(selection), describe(model), wrote])


def _scores(selection: dict[str, Any]) -> str:
    scores = selection["scores"]
    measured = [name for name in _TITLES if scores[0][name] is not None]
    rows = []
    for entry in scores:
        notes = {
            "best": entry["k"] == selection["k"],
            "not converged": not entry.get("converged", True),
        }
        remark = ", ".join(note for note, applies in notes.items() if applies)
        rows.append([entry["k"], *(_figure(entry, name) for name in measured), remark])
    return table(["k", *map(_TITLES.__getitem__, measured), ""], rows, left=(1 + len(measured),))


def _figure(entry: dict[str, Any], name: str) -> str:
    if name != "bic":
        return f"{entry[name]:.3f} ± {entry[f'{name}_se']:.3f}"
    error = entry["bic_error"]
    return f"{entry['bic']:,.0f}" + (f" ± {error:,.0f}" if error >= 0.5 else "")
