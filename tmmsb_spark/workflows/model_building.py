"""From a fit to a model folder: train on the log's history, count its pairs, and write."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.recipients.training.train import train_recipients
from tmmsb_spark.storage.atomic import sibling
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.layouts import CHECKPOINTS
from tmmsb_spark.storage.model_folder import PAIR_COLUMNS, StoredModel, pair_table, write_model
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.conversations import write_conversations
from tmmsb_spark.workflows.fit import Fit, FitPlan, fit_log

logger = logging.getLogger(__name__)


def fit_and_save(log: PackedLog, plan: FitPlan, output: Output, **more_info: Any) -> StoredModel:
    """A fit that was killed resumes from a checkpoint beside its output."""
    checkpoint = sibling(output.location, "checkpoint")
    fit = fit_log(log, plan, checkpoint)
    with output.staged() as folder:
        model = train_and_save(folder, log, fit, **more_info)
    CHECKPOINTS.remove(checkpoint)
    return model


def train_and_save(
    folder: Location,
    log: PackedLog,
    fit: Fit,
    level: int = logging.INFO,
    **more_info: Any,
) -> StoredModel:
    """Train the recipient ranker for a fit, then write the whole model folder.

    ``more_info`` goes into model.json, and progress is logged at ``level``.
    """
    folder.make_folder()
    span = {
        "first_time": _iso(log.vocabulary.first_time),
        "last_time": _iso(log.vocabulary.last_time),
    }
    parameters, run, options = fit.parameters, fit.run, fit.used_options
    if not run.converged:
        logger.warning(
            f"the fit had not converged after {len(run.history)} iterations. "
            "Raise --max-iter (maxIter in Python) to let it finish."
        )
    trained = {}
    if not fit.info.get("groups_only"):
        logger.log(level, "Learning from history who belongs on a message")
        trained = train_recipients(log, parameters, options, folder, fit.earlier)
    logger.log(level, "Writing the model")
    knows_replies = options.allows_for_bursts and log.has_times
    info = {
        "converged": run.converged,
        "iterations": len(run.history),
        "objective": list(run.history),
        "options": asdict(options),
        "burstiness": run.state.burstiness,
        "reply_share": round(run.state.burstiness, 4) if knows_replies else None,
        "distinct_messages": log.activity.distinct,
    }
    info |= span | trained | more_info | fit.info
    return save_parameters(folder, log, parameters, info, **fit.standing)


def save_parameters(
    folder: Location,
    log: PackedLog,
    parameters: Parameters,
    info: dict[str, Any],
    **standing: np.ndarray,
) -> StoredModel:
    """Write any parameters, fitted or true, with the counts of ``log``."""
    folder.make_folder()
    log.pairs.unpacked(_pair_rows, PAIR_COLUMNS).write(folder / "pairs")
    info = log.remembered | info | {"versions": {"spark": log.spark.version}}
    sent, received = log.activity.sent, log.activity.received
    model = StoredModel(folder, log.vocabulary.people, parameters, sent, received, info, **standing)
    marks = write_conversations(log, model)
    return write_model(replace(model, info=info | {"marks": marks}))


def _pair_rows(parts: Iterator[sparse.csr_array]) -> Iterator[pa.RecordBatch]:
    for counts in parts:
        pairs = counts.tocoo()
        yield from pair_table((pairs.row, pairs.col, pairs.data)).to_batches(1 << 20)


def _iso(seconds: float) -> str | None:
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat()
    except (ValueError, OverflowError):  # no times, or one beyond the calendar
        return None
