"""What a store chose from its mail, and choosing it again once the mail has outgrown it."""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.migrations import choices_of_store
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.workflows.fit import Fit, FitPlan, examined, fit_groups, with_outsiders
from tmmsb_spark.workflows.nightly.request import Request
from tmmsb_spark.workflows.nightly.store import Store
from tmmsb_spark.workflows.staff import Home, staff_for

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
