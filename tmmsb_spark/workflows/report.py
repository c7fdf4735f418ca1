"""Fit a log for a report."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

from tmmsb_spark.engine.backends import Distributed
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.inference.refit import MOST_PAIRS_REFITTED, check_pairs
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, read_model
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.fit import FitPlan, fit_log
from tmmsb_spark.workflows.model_building import fit_and_save, train_and_save


@contextmanager
def fitted_model(
    log: PackedLog, plan: FitPlan, kept: Output | None, anonymous: bool, info: dict[str, Any]
) -> Iterator[StoredModel]:
    """A model that is not kept lies in a folder that only this user can read: it names people."""
    if log.vocabulary.recipients > MOST_PAIRS_REFITTED:  # so that no long fit is made in vain
        check_pairs(Distributed(log).count_pairs())
    if kept is None:
        with TemporaryDirectory(prefix="tmmsb-") as private:
            folder = Location.of(private) / "model"
            train_and_save(folder, log, fit_log(log, replace(plan, groups_only=True)), **info)
            yield read_model(folder)
        return
    if anonymous:  # without a checkpoint, which a killed job would leave behind
        fit = fit_log(log, plan)
        with kept.staged() as folder:
            train_and_save(folder, log, fit, **info)
    else:
        fit_and_save(log, plan, kept, **info)
    yield read_model(kept.location)
