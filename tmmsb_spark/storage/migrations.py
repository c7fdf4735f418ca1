"""Bring what an earlier release stored up to date as it is loaded. Nothing else knows old formats.

A model's format 1 is that of releases 0.1 and 0.2, which added keys, columns and tables as they
went. The folder is never changed, and saving the loaded model keeps all that it held.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.inference.block import PairBatch
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.people.identities import NUMERIC_ID, canonical, true_id, whole
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.layouts import LAYOUTS

FORMAT_VERSION = 2  # of a model
TRACKING_VERSION = 2


def migrate(info: dict[str, Any], people: pa.Table) -> tuple[dict[str, Any], pa.Table]:
    """The content of model.json and of people/, in today's format."""
    activity = people["sent"].to_numpy() + people["received"].to_numpy()
    if info["format_version"] == 1:
        names = respelled(people["person"].cast(pa.string()).combine_chunks(), activity)
        people = people.drop_columns("person").append_column("person", names)
        if "internal" not in people.column_names:
            people = people.append_column("internal", pa.repeat(True, len(people)))
        if "membership_sd" not in people.column_names:
            errors = binomial_errors(np.stack(people["membership"].to_numpy()), activity)
            people = people.append_column("membership_sd", pa.array(list(errors)))
            info = info | {"binomial_errors": True}
    if "staff_messages" not in people.column_names:
        staff_messages = activity * people["internal"].to_numpy()
        people = people.append_column("staff_messages", pa.array(staff_messages))
    if "automated" not in people.column_names:
        people = people.append_column("automated", pa.repeat(False, len(people)))
    return migrate_info(info), people


def migrate_info(info: dict[str, Any]) -> dict[str, Any]:
    """The content of model.json alone."""
    if "marks" not in info:  # its openings were guessed from participants and times
        info = info | {"retired_tables": ["openings"]}
    info = with_defaults(info)
    if info["format_version"] == 1:
        options = info["options"]
        # The default stopping rule was stored as its usual tolerance.
        if not options.pop("obeys_tol", False) and options["tol"] in (1e-5, 1e-7):
            options["tol"] = None
        # Release 0.1 trained another kind of ranker, and a window of release 0.2 kept its mail for
        # training later. Their tables stay in the model, and nothing reads them.
        ranker = info["recipients"]
        if ranker.get("format") == 1 or "is_small" in ranker:
            info |= {"recipients": {}, "retired_recipients": ranker}
    return info | {"format_version": FORMAT_VERSION}


def migrate_params(params: dict[str, Any], defaults: Collection[str]) -> dict[str, Any]:
    """Those of a saved Estimator, alone or in a Pipeline, given the names of its saved defaults.

    Up to release 0.2, k had a default and was chosen only on request, and tol=1e-5 meant the
    default stopping rule.
    """
    if "k" not in defaults:
        return params
    if "k" not in params:
        params = {"autoK": False} | params
    if params.get("inference") != "mean-field" and params.get("tol") == 1e-5:
        params = params | {"tol": None}
    return params


def migrate_tracking(summary: dict[str, Any]) -> dict[str, Any]:
    """The content of track.json, with today's keys and meanings."""
    options = {"split": None, "warm_start": None} | summary["options"]
    summary = {"compared": None} | summary | {"options": options}
    if summary["format_version"] > 1:
        return summary
    if options.get("tol") == 1e-5:  # written whether or not it was given, so either may follow
        del options["tol"]
    if "input" in summary:  # a run from Python did not record its key
        summary["pseudonym_key_id"] = summary["input"].get("pseudonym_key_id")
    return {"home": [], "selection": None} | summary


def with_defaults(info: dict[str, Any]) -> dict[str, Any]:
    """With every key that a fit writes. Old models lack some, and so does a simulation's truth."""
    defaults = {
        "simulated": False,
        "iterations": 0,
        "objective": [],
        "burstiness": 0.0,
        "reply_share": None,
        "marks": {"new": 0, "replies": 0},
        "retired_tables": [],
        "first_time": None,
        "last_time": None,
        "home": [],
        "aliases": {"people": {}, "join_plus_tags": False, "domains": {}},
        "groups_only": False,
        "binomial_errors": False,
        "recipients": {},
        "versions": {},
        "files": {},
    }
    missing = {key: value for key, value in defaults.items() if key not in info}
    options = asdict(FitOptions(learn_alpha=False)) | {"variant": info["variant"]}
    return info | missing | {"options": options | info.get("options", {})}


def binomial_errors(membership: np.ndarray, messages: np.ndarray) -> np.ndarray:
    """Agresti–Coull standard errors, with each of a person's messages as one draw.

    They stand in for a fit's own, and are too small where mail comes in bursts.
    """
    draws = messages[:, None]
    share = (membership * draws + 2) / (draws + 4)
    return np.sqrt(share * (1 - share) / (draws + 4))


def conversations_from(
    pairs: Callable[[], Iterator[PairBatch]], sent: np.ndarray
) -> Iterator[PairBatch]:
    """For a model without that table: as if each sender's messages were all of one size."""
    deliveries = np.zeros(len(sent))
    for senders, _, messages in pairs():
        deliveries += np.bincount(senders, messages, len(sent))
    shares = sent / np.maximum(deliveries, 1)
    for senders, recipients, messages in pairs():
        yield senders, recipients, messages * shares[senders]


def respelled(people: pa.Array, activity: np.ndarray) -> pa.Array:
    """A stored model's people, as logs now spell them, with nobody listed twice.

    A model may hold one person under several spellings. The true id goes to the most
    active of them, unless the model has it already. The others keep their old ids.
    """
    are_numbers = pc.all(pc.match_substring_regex(people, f"^(?:{NUMERIC_ID}|nan?)$")).as_py()
    is_odd = pc.match_substring_regex(people, "[.e]" if are_numbers else r"[=&]|[^ -~]")
    tagged = np.flatnonzero(is_odd.to_numpy(zero_copy_only=False))
    if not len(tagged):
        return people
    names = people.to_pylist()
    taken = set(names)
    for row in tagged[np.argsort(-activity[tagged], kind="stable")]:
        # "&lt;ana@x&gt;" was cut at its semicolons.
        person, _ = true_id(canonical(names[row].removesuffix("&gt")).strip())
        person = whole(person) if are_numbers else person
        if person and person not in taken:
            names[row] = person
            taken.add(person)
    return pa.array(names, people.type)


STORE_FORMAT = 2  # of a nightly store; format 1 had a folder for every day


def migrate_store(store: Location) -> dict[str, Any]:
    """Delete format 1's second copy of each month. Returns entries for _nightly.json.

    Its days are days of format 2 as well, and are joined into months as any others are.
    """
    copies, layout = store / "compact", LAYOUTS["_ingest.json"]
    months = [child for child in copies.children() if child.base.startswith("month=")]
    own = [f"{month.base}/{name}" for month in months for name in layout.own_files(month)]
    copies.delete_only(own)
    return {"format_version": STORE_FORMAT}


def choices_of_store(
    info: dict[str, Any], fits: dict[Any, dict[str, Any]], first_day: date | None, settings: str
) -> dict[str, Any]:
    """Releases up to 0.2 did not record what a store chose, but the ``fits`` of its nights show it.

    ``info`` is that of its model, and ``settings`` the digest of tonight's options.
    """
    first = fits.get(first_day, {})  # retention may have removed it
    is_cold = first.get("started_from") in (None, "opening-model")
    # A --home that was given at first, and left out later, shows as a change of options.
    reasons = {fit.get("refit_reason") for fit in fits.values()}
    has_changed = "the options have changed" in reasons
    has_changed |= info["nightly"].get("settings", settings) != settings
    return {
        "groups": is_cold,
        "k": is_cold and bool(info.get("selection")),
        "home": is_cold and not has_changed,
        "messages": first.get("messages", 0),
    }
