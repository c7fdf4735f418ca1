"""Fit the groups of a log. Every job and function that fits a model does it here."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tmmsb_spark.engine.backends import backend_for
from tmmsb_spark.engine.checkpoint import Checkpoint, fingerprint
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.k_search import score_ks, search_k
from tmmsb_spark.evaluation.selection import choose_k
from tmmsb_spark.inference.folding_in import continued_state, newcomers_folded_in
from tmmsb_spark.inference.options import FitOptions, check_k, check_size
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.search import best_restarts, parameters_of, run_to_end
from tmmsb_spark.inference.state import Restart
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.people.domains import parse_home
from tmmsb_spark.readers.log import Log
from tmmsb_spark.readers.plausibility import misreadings
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, read_model
from tmmsb_spark.workflows.staff import (
    NO_OVERRIDES,
    Home,
    Overrides,
    StaffMail,
    Unmasked,
    staff_for,
)

logger = logging.getLogger(__name__)

NO_TIMES = (
    "the log has no times, so replies cannot be told from new messages, and the direction of mail "
    "between groups may be blurred."
)


@dataclass(frozen=True)
class FitPlan:
    """The settings of a fit, from a job's flags or from the Estimator's params."""

    k: int | None  # None: choose it
    options: FitOptions
    earlier: StoredModel | None = None  # the warm start
    home: tuple[str, ...] | None = None  # None: detect it, or keep the warm start's
    groups_only: bool = False
    overrides: Overrides = NO_OVERRIDES
    unmasked: Unmasked | None = None  # where the log holds pseudonyms

    @classmethod
    def of(
        cls,
        k: int | None,
        given: dict[str, Any],
        warm_start: str | None,
        home: str | None = None,
        groups_only: bool = False,
        overrides: Overrides = NO_OVERRIDES,
    ) -> "FitPlan":
        """``given`` has None for an option left out. A warm start keeps what defines its model."""
        domains = parse_home(home)
        if warm_start is None:
            if k is not None:
                check_k(k)
            return cls(k, FitOptions.of(**given), None, domains, groups_only, overrides)
        earlier = read_model(warm_start)
        kept = {"k": earlier.parameters.k, "variant": earlier.parameters.variant}
        for name, wanted in ("k", k), ("variant", given["variant"]):
            if wanted not in (None, kept[name]):
                raise InputError(
                    f"{earlier.folder} has {name} {kept[name]}, and a warm start cannot change it "
                    f"to {wanted}. Leave {name} out, or fit without a warm start."
                )
        used = earlier.info["options"]
        inherited = {name: used[name] for name in ("alpha", "bursts") if given[name] is None}
        if given["alpha"] is None:
            inherited["learn_alpha"] = used["learn_alpha"]
        options = FitOptions.of(**given | inherited | {"variant": kept["variant"]})
        return cls(earlier.parameters.k, options, earlier, domains, groups_only, overrides)

    def reading(self, source: Log) -> "FitPlan":
        """For a log from this source, whose pseudonyms it can then tell the domains of."""
        return replace(self, unmasked=Unmasked.of(source))


@dataclass(frozen=True)
class Fit:
    parameters: Parameters
    run: Restart
    options: FitOptions
    info: dict[str, Any] = field(default_factory=dict)  # further entries for model.json
    earlier: StoredModel | None = None  # the warm start
    standing: dict[str, np.ndarray] = field(default_factory=dict)  # see ``StaffMail``

    @property
    def used_options(self) -> FitOptions:
        """With the α that the fit ended on."""
        return replace(self.options, alpha=self.run.state.alpha(self.options.alpha))


def fit_log(log: PackedLog, plan: FitPlan, checkpoint: Location | None = None) -> Fit:
    """Find the groups in the mail among the active staff, then fold everyone else in."""
    staff = staff_of(log, plan, plan.k)
    return with_outsiders(fit_groups(staff.log, plan, checkpoint), staff, plan)


def fit_each(log: PackedLog, plan: FitPlan, ks: Sequence[int]) -> list[Fit]:
    """What ``fit_log`` gives for each of ``ks``, which ascend. The fits share their Spark jobs."""
    staff, options = staff_of(log, plan, ks[-1]), plan.options
    backend = backend_for(staff.log, ks[-1], options)
    best = [run for k in ks for run in best_restarts(backend, [k], options)]
    runs = run_to_end(backend, best, options)
    return [
        with_outsiders(Fit(parameters.numbered_by_size(), run, options), staff, plan)
        for run, parameters in zip(runs, parameters_of(backend, runs, options), strict=True)
    ]


def select_fit(
    log: PackedLog, plan: FitPlan, ks: Sequence[int] | None, criterion: str | None
) -> Fit:
    """The best fit, with the choice under ``selection`` in its info.

    ``ks`` ascend. Without them, this is a fit that chooses its k; a criterion other than "pairs"
    then judges the values which that search went through, up to about twice its choice.
    """
    options = plan.options
    criterion = criterion or ("bic" if options.variant == "paper" else "pairs")
    if ks is None and criterion == "pairs":
        return fit_log(log, plan)
    staff = staff_of(log, plan, ks[-1] if ks else None)
    if ks is None:
        search = select_k_of(staff.log, options)
        ks = [entry["k"] for entry in search["scores"] if entry["k"] <= 2 * search["k"] + 2]
    check_size(staff.log.activity, ks[-1], options)
    backend = backend_for(staff.log, ks[-1], options)
    by_pairs = score_ks(backend, ks, options) if criterion == "pairs" else None
    chosen = choose_k(backend, ks, options, criterion, by_pairs)
    if criterion != "pairs" and chosen.summary["k"] == ks[-1] > ks[0]:
        logger.warning(
            f"the best k by {criterion} is the largest that was tried. On real mail "
            "that criterion seldom stops rising: use --criterion pairs, which needs no --k."
        )
    best = Fit(chosen.parameters, chosen.run, options, {"selection": chosen.summary})
    return with_outsiders(best, staff, plan)


def staff_of(log: PackedLog, plan: FitPlan, k: int | None) -> StaffMail:
    logger.info("Counting each person's mail")
    automated = examined(log, plan)
    home = Home.of(log, automated, plan.home, plan.unmasked, plan.earlier)
    return staff_for(log, home, automated, k, plan.options)


def examined(log: PackedLog, plan: FitPlan) -> np.ndarray:
    """Warn of whatever looks misread or is missing, and return who is automated."""
    for warning in misreadings(log.vocabulary.people, log.activity.sent, log.activity.received):
        logger.warning(warning)
    if plan.options.allows_for_bursts and not log.has_times:
        logger.warning(NO_TIMES)
    return plan.overrides.applied(log, VARIANTS[plan.options.variant].fits_active_people)


def with_outsiders(found: Fit, staff: StaffMail, plan: FitPlan) -> Fit:
    """Groups are numbered by their staff, or keep the numbers that they had in the warm start."""
    log, home = staff.whole, staff.home
    if not staff.is_whole:
        logger.info(f"Folding in the other {log.people - len(staff.rows):,} people")
    info = found.info | {"home": list(home.domains), "groups_only": plan.groups_only}
    if plan.earlier is not None:
        info["warm_start"] = _turnover(plan.earlier, log)
    parameters = staff.with_others(found.parameters, found.used_options)
    if plan.earlier is None and not staff.is_whole:
        sizes = np.bincount(
            parameters.groups[home.internal & ~staff.automated], minlength=parameters.k
        )
        parameters = parameters.renumbered(np.argsort(-sizes, kind="stable"))
    return replace(found, parameters=parameters, info=info, standing=staff.standing)


def fit_groups(log: PackedLog, plan: FitPlan, checkpoint: Location | None = None) -> Fit:
    """With everyone in ``log`` treated alike."""
    k, options, earlier, info = plan.k, plan.options, plan.earlier, {}
    logger.info("Merging replies and repeats")
    if k is None:
        info["selection"] = select_k_of(log, options)
        k = info["selection"]["k"]
    backend = backend_for(log, k, options)
    check_size(backend.activity, k, options)
    run, keep = None, None
    if checkpoint is not None:
        seen = log.replies_collapsed if options.allows_for_bursts else log
        start = earlier and earlier.parameters.B.tobytes()
        saved = Checkpoint(checkpoint, fingerprint(seen, k, options, start))
        run, keep = saved.read(), saved.keep
    if run is None and earlier is not None:
        rows = _rows_in(earlier, log)
        run = Restart(continued_state(earlier.parameters, rows, backend.activity, options))
    runs = run_to_end(
        backend, [run] if run else best_restarts(backend, [k], options), options, keep
    )
    (parameters,) = parameters_of(backend, runs, options)
    if earlier is None:
        parameters = parameters.numbered_by_size()
    return Fit(parameters, runs[0], options, info, earlier)


def select_k_of(log: PackedLog, options: FitOptions) -> dict[str, Any]:
    """The content of selection.json."""
    logger.info("Choosing the number of groups")
    selection = search_k(backend_for(log, 1, options), options)
    logger.info(f"Chose {selection['k']} groups")
    return selection


def _rows_in(earlier: StoredModel, log: PackedLog) -> np.ndarray:
    rows = person_ids(log.vocabulary.people, earlier.people)
    if rows.min() == len(earlier.people):
        raise InputError(
            f"{earlier.folder}: nobody in this model is in the log, so it cannot be continued. "
            "Name another model, or fit without a warm start."
        )
    return rows


def _turnover(earlier: StoredModel, log: PackedLog) -> dict[str, int]:
    rows = _rows_in(earlier, log)
    stayed = int((rows < len(earlier.people)).sum())
    return {
        "stayed": stayed,
        "newcomers": len(rows) - stayed,
        "leavers": len(earlier.people) - stayed,
    }


def fold_in_newcomers(log: PackedLog, model: StoredModel, unmasked: Unmasked | None) -> StoredModel:
    """The people whom the model lacks, fitted with B and everyone else held fixed.

    ``log`` numbers the model's people first.
    """
    known, used = len(model.people), model.info["options"]
    options = FitOptions.of(
        variant=model.parameters.variant, alpha=used["alpha"], bursts=used["bursts"]
    )
    backend = backend_for(log, model.parameters.k, options)
    rows = np.minimum(np.arange(log.people), known)
    parameters = backend.run(partial(newcomers_folded_in, model.parameters, rows, options=options))
    newcomers = log.vocabulary.people[known:]
    return replace(
        model,
        people=newcomers,
        parameters=parameters,
        sent=log.activity.sent[known:],
        received=log.activity.received[known:],
        internal=Home.continued(newcomers, model.home, unmasked).internal,
        staff_messages=np.zeros(len(newcomers)),  # they had no say in the groups
        automated=np.zeros(len(newcomers), bool),
    )
