"""Measure a stored model on later messages and against labels."""

import logging
from datetime import datetime
from typing import Any

import numpy as np

from tmmsb_spark.engine.backends import Distributed
from tmmsb_spark.engine.packed_log import PackedLog, pack
from tmmsb_spark.engine.parts import Rows
from tmmsb_spark.engine.vocabulary import Batch
from tmmsb_spark.evaluation.labels import Labels
from tmmsb_spark.evaluation.prediction import Past, measure_predictions
from tmmsb_spark.evaluation.recipient_tasks import recipient_tasks
from tmmsb_spark.inference.block import NEW
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.clean.dataframes import check_bad_rows
from tmmsb_spark.readers.plausibility import misreadings
from tmmsb_spark.storage.model_folder import StoredModel

logger = logging.getLogger(__name__)


def evaluate_model(
    messages: Rows,
    model: StoredModel,
    labels: Labels | None,
    seed: int,
    sample: int | None,
    max_bad_share: float | None = None,
) -> dict[str, Any]:
    """The content of metrics.json. ``messages`` is read several times, so cache it."""
    agreement: dict[str, Any] = {}
    if labels:
        labels = labels.renamed(Aliases.recorded(model.info).person)
        agreement = labels.agreement(model.people, model.parameters.membership, seed)
        agreement["labels"] = labels.coverage(model.people)
    with pack(messages, known=model.people) as log:
        check_bad_rows(log.vocabulary, max_bad_share)
        sent, received = log.activity.sent, log.activity.received
        for warning in misreadings(log.vocabulary.people, sent, received, is_whole=False):
            logger.warning(warning)
        fitted_until = model.info["last_time"]
        if (
            fitted_until
            and log.vocabulary.first_time < datetime.fromisoformat(fitted_until).timestamp()
        ):
            logger.warning(
                f"some messages are older than the model's last ({fitted_until}). If it was fitted "
                "on them, the measures flatter it and the baselines; --since leaves them out."
            )
        as_sent = _measures(log, model, seed, sample)
        by_opening = _on_openings(log, model, seed, sample)
    logger.info("Trying the recipient tasks")
    tasks = recipient_tasks(messages, model, seed, is_marked=log.vocabulary.marked > 0)
    return as_sent | agreement | {"openings": by_opening, "tasks": tasks}


def _on_openings(
    log: PackedLog, model: StoredModel, seed: int, sample: int | None
) -> dict[str, Any] | None:
    """On the messages that the log marks as new; if it marks none, as a fit sees mail."""
    totals = log.vocabulary
    if totals.new and totals.replies:
        openings, share = log.mapped(_only_new, totals.people), totals.replies / totals.marked
    elif not totals.marked and model.info["reply_share"] and log.replies_collapsed is not log:
        openings, share = log.replies_collapsed, log.replies_collapsed.activity.burstiness
    else:
        return None
    logger.info("Measuring again, on the openings of threads")
    found = _measures(openings, model, seed, sample)
    return found | {"reply_share": share, "are_marked": bool(totals.marked)}


def _only_new(batch: Batch) -> Batch:
    return batch.take(np.flatnonzero(batch.block.all_marks == NEW))


def _measures(log: PackedLog, model: StoredModel, seed: int, sample: int | None) -> dict[str, Any]:
    test, is_known = Distributed(log), np.arange(log.people) < len(model.people)
    past = Past(model.sent, model.received, lambda _: model.pair_counts())
    found = measure_predictions(test, is_known, [model.parameters], past, seed, sample)
    return found.counts | found.models[0] | {"baselines": found.baselines}
