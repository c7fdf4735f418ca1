"""Make a night's model: by folding in the new mail, or else by fitting all of it again."""

import hashlib
import json
import logging
from dataclasses import asdict, astuple, dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.folding_in import VARIANT
from tmmsb_spark.inference.replies import LONGEST_GAP
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.plausibility import misreadings
from tmmsb_spark.recipients.training.train import is_current
from tmmsb_spark.storage.atomic import sibling
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.migrations import choices_of_store
from tmmsb_spark.storage.model_folder import MODEL, StoredModel
from tmmsb_spark.version import __version__
from tmmsb_spark.workflows.fit import Fit, FitPlan, examined, fit_groups, with_outsiders
from tmmsb_spark.workflows.model_building import fit_and_save, train_and_save
from tmmsb_spark.workflows.nightly.folding import Addition
from tmmsb_spark.workflows.nightly.mail import StoredMail, on_driver
from tmmsb_spark.workflows.nightly.request import ONE_DAY, Request
from tmmsb_spark.workflows.nightly.store import Store, without_names
from tmmsb_spark.workflows.staff import NO_OVERRIDES, Home, Unmasked, staff_for

logger = logging.getLogger(__name__)


CHOSEN_AGAIN = "so they were chosen again"
_GROWTH = 2


@dataclass(frozen=True)
class Choices:
    """Whether the store found each of these itself. Whatever was given once stays given."""

    groups: bool  # false where they came from a warm start
    k: bool
    home: bool
    messages: int  # that they were found in

    @classmethod
    def of_first_night(cls, request: Request, messages: int) -> "Choices":
        is_cold = request.warm_start is None
        return cls(is_cold, is_cold, is_cold, messages).unless_given(request)

    @classmethod
    def of(cls, model: StoredModel, store: Store, settings: str) -> "Choices":
        if "chosen" in model.info["nightly"]:
            return cls(**model.info["nightly"]["chosen"])
        fits = {day: (store.record(day) or {}).get("fit") or {} for day in store.runs.days()}
        return cls(**choices_of_store(model.info, fits, store.first_day, settings))

    def unless_given(self, request: Request) -> "Choices":
        return replace(self, k=self.k and request.k is None, home=self.home and not request.home)

    def are_outgrown(self, messages: int) -> bool:
        return self.groups and messages > _GROWTH * self.messages

    def reason(self) -> str:
        names = ["k"] * self.k + ["the home"] * self.home
        what = f"{', '.join(names)} and the groups" if names else "the groups"
        return f"the mail has more than doubled since {what} were chosen, {CHOSEN_AGAIN}"


def fit_afresh(log: PackedLog, plan: FitPlan, choices: Choices, checkpoint: Location) -> Fit:
    """As ``fit`` would. Each group takes the number of the earlier one that it is most like."""
    earlier, options = plan.earlier, plan.options
    assert earlier is not None
    if options.learn_alpha:
        options = replace(options, alpha=DEFAULTS.first_alpha)
    cold = replace(plan, k=None if choices.k else plan.k, options=options, earlier=None)
    automated = examined(log, cold)
    home = None
    if choices.home:
        home = Home.of(log, automated, None, plan.unmasked)
    # Under pseudonyms, only the earlier model knows the staff whom tonight's input lacks.
    if home is None or set(home.domains) == set(earlier.home):
        home = Home.of(log, automated, plan.home, plan.unmasked, earlier)
    staff = staff_for(log, home, automated, cold.k, options)
    fit = with_outsiders(fit_groups(staff.log, cold, checkpoint), staff, plan)

    shared = min(fit.parameters.k, earlier.parameters.k)
    rows = person_ids(log.vocabulary.people, earlier.people)
    stayed = np.flatnonzero((rows < len(earlier.people)) & (staff.staff_messages > 0))
    before = np.zeros_like(fit.parameters.membership)
    before[stayed, :shared] = earlier.parameters.membership[rows[stayed], :shared]
    return replace(fit, parameters=fit.parameters.matched_to(before))


_FIRST_NIGHT = "this is the store's first night"
_MOST_FOLDED = 10_000_000  # addresses since the last refit; the driver must hold them
# Under retention a refit leaves out the oldest of this many parts of the days, so that its model
# need not be fitted again each night. A ranker lasts for about as long.
_RETENTION_PARTS = 50


class Fitter:
    """A model's entry ``nightly`` in model.json says which stored mail it holds."""

    def __init__(self, mail: StoredMail, request: Request, filters_digest: str | None) -> None:
        self.mail, self.store, self.request = mail, mail.store, request
        self.unmasked: Unmasked | None = None  # tonight's input, if the store holds pseudonyms
        self.aliases = Aliases()  # those that tonight's input was read with
        self._filters_digest = filters_digest

    def is_outdated(self, model_info: dict[str, Any]) -> bool:
        """Whether the model may hold someone who must leave it tonight, even without new mail."""
        return self.store.holds_removed_mail(model_info) or self._has_other_filters(model_info)

    def lacks_mail(self, model: StoredModel, day: date) -> bool:
        """Whether the stored mail up to this day differs from the model's."""
        night = model.info["nightly"]
        return night["stored"] != self.mail.size(_since(night), day)

    def update(self, day: date, plan: FitPlan) -> tuple[StoredModel, str | None]:
        """The night's model, and the reason for a full refit if there was one."""
        choices = self._choices(day, plan.earlier)
        if choices.are_outgrown(self._messages(day)):
            logger.info(f"Fitting all the mail, because {choices.reason()}")
            return self.refit(day, plan, self.store.models[day]), choices.reason()
        reason = self._reason_to_refit(day, plan.earlier)
        if reason is None:
            assert plan.earlier is not None
            addition = self._addition(day, plan.earlier)
            if is_current(plan.earlier, addition.extent):
                return self._fold_in(day, addition), None
            reason = "the mail has grown or aged since the false-alarm rates were set"
        if self.store.current() is None:
            reason = _FIRST_NIGHT
        logger.info(f"Fitting all the mail, because {reason}")
        return self.refit(day, plan, self.store.models[day]), reason

    def refit(self, last: date, plan: FitPlan, target: Location) -> StoredModel:
        first = self._first_day_to_fit(last)
        choices = self._choices(last, plan.earlier)
        is_outgrown = choices.are_outgrown(self._messages(last))
        if is_outgrown:
            choices = replace(choices, messages=self._messages(last))
        info: dict[str, Any] = {"nightly": self._entry(first, last, str(last), choices)}
        if plan.earlier and "selection" in plan.earlier.info:
            info["selection"] = plan.earlier.info["selection"]
        output, plan = self.store.output(target, MODEL), replace(plan, unmasked=self.unmasked)
        with self.mail.opened(first, last, for_fit=True) as source:
            if source is None:
                raise InputError(
                    f"{self.store.location} has no mail from {first} to {last} to fit. "
                    "Check --since and the filters."
                )
            info["input"] = without_names(source.counts())
            with source.packed(self.request.partitions) as log:
                info |= self._aliases_of(log.vocabulary.people)
                if not is_outgrown:
                    return fit_and_save(log, plan, output, **info)
                # Pseudonyms show their domains only in tonight's input.
                sees_domains = self.request.key_id is None or self.unmasked is not None
                choices = replace(choices, home=choices.home and sees_domains)
                fit = fit_afresh(log, plan, choices, sibling(target, "checkpoint"))  # pruned later
                with output.staged() as folder:
                    return train_and_save(folder, log, fit, **info)

    def _messages(self, last: date) -> int:
        """That a refit would hold."""
        return self.mail.size(self._first_day_to_fit(last), last)["messages"]

    def _is_from_outside(self) -> bool:
        """Whether tonight continues from a --warm-start."""
        return self.store.current() is None and self.request.warm_start is not None

    def _choices(self, last: date, earlier: StoredModel | None) -> Choices:
        if earlier is None or self._is_from_outside():
            return Choices.of_first_night(self.request, self._messages(last))
        return Choices.of(earlier, self.store, self._settings()).unless_given(self.request)

    def _aliases_of(self, people: pa.Array) -> dict[str, Any]:
        """Whoever has left the model, as by retention, is not named among its aliases either."""
        return self.aliases.of(set(people.to_pylist())).record()

    def _has_other_filters(self, model_info: dict[str, Any]) -> bool:
        return model_info["nightly"].get("filters") != self._filters_digest

    def _reason_to_refit(self, day: date, earlier: StoredModel | None) -> str | None:
        if earlier is None or self._is_from_outside():
            return _FIRST_NIGHT
        night = earlier.info["nightly"]
        if earlier.info["versions"]["tmmsb_spark"] != __version__:
            return "another release made the last model"
        seen = date.fromisoformat(night["day"])
        if self.store.holds_removed_mail(earlier.info):
            return "the last model holds mail that is no longer retained"
        if night["settings"] != self._settings() or self._has_other_filters(earlier.info):
            return "the options have changed"
        if self.lacks_mail(earlier, seen):
            return "the mail of earlier days has changed"
        if earlier.parameters.variant != VARIANT:
            return f"the {earlier.parameters.variant} variant cannot fold mail in"
        if not earlier.info["converged"]:
            return "the last refit had not converged"
        if (day - date.fromisoformat(night["refitted"])).days >= self.request.refit_every:
            return f"the last refit was on {night['refitted']} (see --refit-every)"
        counts = earlier.info.get("folded_in", {}), self.mail.size(seen + ONE_DAY, day)
        if sum(sum(count.values()) for count in counts) > _MOST_FOLDED:
            return f"over {_MOST_FOLDED:,} addresses are new since the last refit"
        return None

    def _addition(self, day: date, earlier: StoredModel) -> Addition:
        seen = date.fromisoformat(earlier.info["nightly"]["day"])
        with self.mail.opened(seen + ONE_DAY, day) as log:
            new = on_driver(log)
        with self.mail.opened(seen + ONE_DAY - timedelta(seconds=LONGEST_GAP), seen) as log:
            before = on_driver(log)
        block, people = new.batch.block, len(new.names)
        for warning in misreadings(new.names, block.sent(people), block.received(people), False):
            logger.warning(warning)
        # Whether a newcomer is active enough shows only in the whole log.
        is_filtered = self.request.reading.counts_activity
        return Addition(earlier, new, before, admits_newcomers=not is_filtered)

    def _fold_in(self, day: date, addition: Addition) -> StoredModel:
        logger.info(f"Folding in {len(addition.mail.block):,} new messages")
        earlier, night = addition.earlier, addition.earlier.info["nightly"]
        home = Home.continued(addition.people, earlier.home, self.unmasked, earlier)
        entry = self._entry(_since(night), day, night["refitted"], self._choices(day, earlier))
        with self.store.output(self.store.models[day], MODEL).staged() as folder:
            logger.info("Writing the model")
            return addition.write(
                folder, home.internal, nightly=entry, **self._aliases_of(addition.people)
            )

    def _first_day_to_fit(self, last: date) -> date:
        request = self.request
        first = max(request.since, self.store.retained_from)
        if request.retain_days is not None and request.retained_from > date.min:
            later = request.retained_from + request.retain_days // _RETENTION_PARTS * ONE_DAY
            if self.mail.days(later, last):
                return max(first, later)
        return first

    def _entry(self, first: date, last: date, refitted: str, choices: Choices) -> dict[str, Any]:
        return {
            "since": None if first == date.min else str(first),
            "day": str(last),
            "stored": self.mail.size(first, last),
            "refitted": refitted,
            "chosen": asdict(choices),
            "settings": self._settings(),
            "filters": self._filters_digest,
        }

    def _settings(self) -> str:
        """A digest of the other options that bear on the whole model."""
        request, reading = self.request, self.request.reading
        given = request.fitting["alpha"], request.fitting["bursts"], request.home
        settings = [*given, str(request.since), reading.min_activity, reading.min_sent]
        if request.overrides != NO_OVERRIDES:
            settings.append(astuple(request.overrides))
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def _since(night: dict[str, Any]) -> date:
    return date.fromisoformat(night.get("since") or str(date.min))
