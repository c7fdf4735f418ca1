"""The ``nightly`` job."""

import argparse
from dataclasses import fields
from datetime import date, datetime, timedelta

from tmmsb_spark.cli.fit_options import (
    add_fit_arguments,
    add_k_or_auto_argument,
    given_options,
    overrides,
)
from tmmsb_spark.cli.inputs import add_input_arguments, check_input, read_options
from tmmsb_spark.cli.options import add_count, checked
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.summaries import automated_in, describe_automated, describe_choices
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.workflows.nightly.fitting import CHOSEN_AGAIN
from tmmsb_spark.workflows.nightly.request import Request, check_request
from tmmsb_spark.workflows.nightly.run import Record, Run
from tmmsb_spark.workflows.nightly.scoring import ALARM, STRONG_ALARM
from tmmsb_spark.workflows.nightly.store import Store

_day = checked(date.fromisoformat, lambda day: day.year >= 1970, "a date such as 2024-12-01")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (INPUT... | --roll-back DATE) --store DIR [options]"
    add = parser.add_argument
    add("--store", required=True, metavar="DIR", help="the folder for mail, scores and models")
    add("--day", type=_day, metavar="DATE", help="the day to take in (default: yesterday)")
    add_k_or_auto_argument(parser)
    add_count(parser, "--keep", "how many models to keep", default=DEFAULTS.keep)
    late = "look for late mail only in the N days before (default: in all of the input)"
    add_count(parser, "--late-days", late, least=0)
    add_count(
        parser,
        "--retain-days",
        "delete all but the last N days of mail and scores, and the people who were seen only "
        "earlier (default: delete nothing)",
    )
    refit = "fit all the mail again after N nights at the latest"
    add_count(parser, "--refit-every", refit, default=DEFAULTS.refit_every)
    add("--warm-start", metavar="MODEL", help="on the first night, continue from this model")
    add("--roll-back", type=_day, metavar="DATE", help="only make this night's model the current")
    add_fit_arguments(parser)
    add_input_arguments(parser, required=False)


def run(args: argparse.Namespace) -> str:
    if args.roll_back is not None:
        store = Store.at(args.store)
        store.roll_back(args.roll_back)
        model = store.models[args.roll_back]
        return f"The current model is {model}. The next night starts from it."
    request = _request(args)
    store = Store.at(args.store)
    store.check_place(args.input)
    with store.locked():
        check_request(store, request)
        with spark_session(args) as spark:
            job = Run(spark, store, request)
            is_first_night = job.current is None
            records = list(job.nights())
        assert job.current is not None
        model = store.location / job.current.model
        reasons = [(record["fit"] or {}).get("refit_reason") or "" for record in records]
        choices = []
        if is_first_night or any(reason.endswith(CHOSEN_AGAIN) for reason in reasons):
            choices = describe_choices(read_model(model))
        elif any(reasons):
            choices = describe_automated(automated_in(read_model(model)))
    lines = [job.input_summary, *choices]
    for record in records:
        lines += ["", *_describe(record)]
    if not records:
        lines.append(f"{request.day} is before the store's first kept night. It has no scores.")
    return "\n".join([*lines, "", f"The current model is {model}."])


def _request(args: argparse.Namespace) -> Request:
    if not args.input:
        raise InputError("give the mail logs as INPUT. See 'tmmsb nightly --help'.")
    check_input(args)
    reading, key = read_options(args), read_key(args.pseudonym_key)
    zone = zone_named(reading.timezone)
    today = datetime.now(zone).date()
    day, (since, _) = args.day or today - timedelta(days=1), reading.span
    if day > today:  # every real night before it would count as finished
        raise InputError(f"--day {day} is in the future. Give {today} or an earlier day.")
    if since is not None and since.astimezone(zone).date() > day:
        raise InputError(f"--since {args.since} is after the day {day}. Give an earlier date.")
    flags = {flag.name: getattr(args, flag.name) for flag in fields(Request) if flag.name in args}
    flags |= {"day": day, "overrides": overrides(args)}
    key_id = key.id if key else None
    return Request(**flags, reading=reading, key_id=key_id, fitting=given_options(args))


def _describe(record: Record) -> list[str]:
    scores, fit, moved = record["scores"], record["fit"], record["movement"]
    late = f", and {record['late_messages']:,} late ones" if record["late_messages"] else ""
    lines = [f"{record['day']}: {record['messages']:,} messages{late}."]
    if record["alarm_rate"] is not None:
        lines.append(
            f"  Surprise of {ALARM} or more: {scores['alarms']:,} ({record['alarm_rate']:.1%}). "
            f"Of {STRONG_ALARM} or more: {scores['strong_alarms']:,}."
        )
        if scores.get("has_ranker") is False:
            lines.append("  Scored by groups and pair counts: the model had no trained ranker.")
    elif record["messages"]:
        lines.append("  Not scored: there is no model of earlier mail.")
    if fit:
        outcome = "converged" if fit["converged"] else "NOT converged"
        outcome += f" after {fit['iterations']} iterations"
        if folded := fit.get("folded_in"):
            outcome = f"the latest {folded['messages']:,} were folded in"
        lines.append(
            f"  Fitted {fit['people']:,} people on {fit['messages']:,} messages: {outcome}."
        )
        if reason := fit.get("refit_reason"):
            lines.append(f"  All the mail was fitted, because {reason}.")
    if moved:
        lines.append(
            f"  Changed group: {moved['changed_group']:,}. Newcomers: {moved['newcomers']:,}."
        )
    return lines + [f"  Warning: {warning}" for warning in record["warnings"]]
