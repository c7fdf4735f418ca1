"""The ``report`` job. With ``--model`` it neither starts nor imports Spark."""

import argparse
from contextlib import ExitStack
from dataclasses import fields

from tmmsb_spark.analysis.directory import (
    Directory,
    DirectoryOptions,
    check_directory,
)
from tmmsb_spark.analysis.names import read_group_names
from tmmsb_spark.analysis.tables import FEWEST_ANONYMOUS, Analysis, analysis_with
from tmmsb_spark.analysis.text import percent, safe_label
from tmmsb_spark.cli.fit_options import add_plan_arguments, fit_plan
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_packed
from tmmsb_spark.cli.options import add_output_arguments
from tmmsb_spark.errors import InputError
from tmmsb_spark.report.page import TITLE, report_outputs, write_report
from tmmsb_spark.storage.model_folder import MODEL, StoredModel, read_model
from tmmsb_spark.storage.output import Output

_UNMATCHED_SHOWN = 5
_KINDS = {
    "split_department": "Departments that are split",
    "split_team": "Managers' teams that are split",
    "across_departments": "Groups that cut across departments",
    "elsewhere": "People whose mail lies outside their department",
    "one_way": "Links that are mostly opened from one side",
    "sends_more": "Links on which one side sends more",
    "mostly_answers": "Groups that mostly answer",
    "key_person": "Links that rest on one or two people",
    "spans_groups": "People who work in two groups",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (INPUT... | --model MODEL) --output FILE.html [options]"
    parser.add_argument("--model", help="report on this model folder, in the place of INPUT")
    add_output_arguments(parser, "the page to write", metavar="FILE.html")
    add_naming_arguments(parser)
    parser.add_argument("--figures", metavar="DIR", help="also save the figures here, as PNG files")
    parser.add_argument(
        "--title", default=TITLE, metavar="TEXT", help=f"the page's heading (default: {TITLE})"
    )
    add_directory_file_arguments(parser)
    _add_log_arguments(parser)


def add_naming_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--anonymous",
        action="store_true",
        help=f"name nobody, and leave out groups and cells of under {FEWEST_ANONYMOUS} people",
    )
    add_group_names_argument(parser)


def add_group_names_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--group-names", metavar="CSV", help="your own names for groups, as lines of group,name"
    )


def _add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--save-model", metavar="MODEL", help="keep the fitted model in this folder"
    )
    add_plan_arguments(parser)
    add_input_arguments(parser, required=False)


def add_directory_file_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("staff directory")
    add = group.add_argument
    add("--directory", metavar="CSV", help="addresses with names, departments and so on")
    for column, what in ("address", "addresses"), ("name", "names"), ("department", "departments"):
        add(f"--{column}-col", metavar="NAME", help=f"its column of {what} (default: by heading)")
    return group


def add_directory_arguments(parser: argparse.ArgumentParser) -> None:
    """For a job that reads no logs, and so has none of the last three flags yet."""
    add = add_directory_file_arguments(parser).add_argument
    add("--encoding", metavar="NAME", help="of the file, such as cp1250 (default: detected)")
    add("--aliases", metavar="CSV", help="the aliases that the log was read with")
    add("--pseudonym-key", metavar="FILE", help="the key that the log was read with")


def run(args: argparse.Namespace) -> str:
    _, fitting, findings = write(args)
    figures = "" if args.figures is None else f" Its figures are in {args.figures}."
    kept = "" if args.save_model is None else f" The model is in {args.save_model}."
    wrote = f"Wrote {args.output}; open it in a browser.{figures}{kept}"
    return "\n".join([*fitting, *findings, wrote])


def write(args: argparse.Namespace) -> tuple[StoredModel, list[str], list[str]]:
    """Write the page. Returns its model, and lines on any fit and on what the page found."""
    if bool(args.input) == (args.model is not None):
        raise InputError("give either mail logs as INPUT, or a fitted model with --model.")
    with ExitStack() as stack:
        if args.input:
            model, fitting = _fitted(args, stack)
        else:
            _refuse_log_arguments(args)
            model, fitting = read_model(args.model), []
        outputs = report_outputs(args.output, args.figures, args.overwrite, [model.folder.uri])
        analysis = analysis_with(model, directory_options(args), args.anonymous, args.group_names)
        write_report(model, analysis, outputs, args.title)
        listed = describe_directory(model, analysis.directory, args.anonymous)
        return model, fitting, listed + describe_analysis(analysis)


def _refuse_log_arguments(args: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    _add_log_arguments(parser)
    also_for_directory = {option.name for option in fields(DirectoryOptions)}
    for name, default in vars(parser.parse_args([])).items():
        if name not in also_for_directory and getattr(args, name) != default:
            raise InputError(
                f"--{name.replace('_', '-')} applies to mail logs, and --model is fitted already. "
                "Leave it out, or give the logs in the place of --model."
            )


def _fitted(args: argparse.Namespace, stack: ExitStack) -> tuple[StoredModel, list[str]]:
    """The model lasts until ``stack`` closes."""
    from tmmsb_spark.cli.summaries import describe_choices
    from tmmsb_spark.workflows.model_building import fitted_model

    plan = fit_plan(args)
    check_input(args)
    check_directory(directory_options(args))
    read_group_names(args.group_names, plan.k)
    kept = [] if args.save_model is None else [args.save_model]
    report_outputs(args.output, args.figures, args.overwrite, [*args.input, *kept])
    output = None
    if kept:
        output = Output(args.save_model, MODEL, args.overwrite, [*args.input, args.output])
    with open_packed(args) as (source, log):
        plan, info = plan.reading(source), {"input": source.counts()}
        model = stack.enter_context(fitted_model(log, plan, output, args.anonymous, info))
    home, *choice_of_k = describe_choices(model)
    return model, [source.summary(), *([] if args.anonymous else [home]), *choice_of_k]


def directory_options(args: argparse.Namespace) -> DirectoryOptions:
    given = {option.name: getattr(args, option.name) for option in fields(DirectoryOptions)}
    if vars(args).get("input"):  # beside logs, --encoding is theirs, and --aliases stands alone
        given |= {"encoding": None, "aliases": args.directory and args.aliases}
    return DirectoryOptions(**given)


def describe_directory(
    model: StoredModel, directory: Directory | None, anonymous: bool
) -> list[str]:
    if directory is None:
        return []
    staff = f"{model.internal.sum():,} {'staff' if model.home else 'people'}"
    lines = [f"The directory matches {directory.matched_staff:,} of {staff}."]
    lines.append(" ".join(directory.notes))
    if directory.unmatched and not anonymous:
        listed = ", ".join(safe_label(name, 80) for name in directory.unmatched[:_UNMATCHED_SHOWN])
        more = len(directory.unmatched[_UNMATCHED_SHOWN:])
        lines.append(f"Not in it: {listed}{f' and {more:,} more' if more else ''}.")
    return lines


def describe_analysis(analysis: Analysis) -> list[str]:
    lines = []
    if analysis.mailboxes:
        lines.append("This looks like a few mailboxes or lists, not a whole organisation's log.")
    if not analysis.has_groups:
        return [*lines, "The log shows no groups that hold."]
    divisions, kinds = analysis.tables["divisions"], analysis.tables["findings"]["kind"]
    lines.append(
        f"{divisions['groups'].sum():,} groups in {len(divisions)} divisions. "
        f"{percent(analysis.firm).capitalize()} of the active people are firmly in their group."
    )
    counts = kinds.value_counts()
    return lines + [
        f"{words}: {counts[kind]:,}." for kind, words in _KINDS.items() if kind in counts
    ]
