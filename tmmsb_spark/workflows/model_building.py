"""From a fit to a model folder: train on the log's history, count its pairs, and write."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.recipients.training.train import train_recipients
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import PAIR_COLUMNS, StoredModel, write_model
from tmmsb_spark.workflows.fit import Fit

logger = logging.getLogger(__name__)


def train_and_save(
    folder: Location, log: PackedLog, fit: Fit, level: int = logging.INFO, **more_info: Any
) -> StoredModel:
    """Train the recipient ranker for a fit, then write the whole model folder.

    ``more_info`` goes into model.json, and progress is logged at ``level``.
    """
    parameters, run, options = fit.parameters, fit.run, fit.options
    if not run.converged:
        logger.warning(
            f"the fit had not converged after {len(run.history)} passes. "
            "Raise --max-iter (maxIter in Python) to let it finish."
        )
    folder.make_folder()
    logger.log(level, "Learning from history who belongs on a message")
    trained = train_recipients(log, parameters, options, folder, fit.earlier)
    logger.log(level, "Writing the model")
    census = log.census
    info = {
        "converged": run.converged,
        "iterations": len(run.history),
        "objective": list(run.history),
        "options": asdict(options) | {"alpha": run.state.alpha(options.alpha)},
        "burstiness": run.state.burstiness,
        "distinct_messages": log.activity.distinct,
        "first_time": _iso(census.first_time),
        "last_time": _iso(census.last_time),
    }
    return save_parameters(folder, log, parameters, info | trained | more_info | fit.info)


def save_parameters(
    folder: Location, log: PackedLog, parameters: Parameters, info: dict[str, Any]
) -> StoredModel:
    """Write any parameters, fitted or true, with the counts of ``log``."""
    folder.make_folder()
    log.pairs.unpacked(_pair_rows, PAIR_COLUMNS).write(folder / "pairs")
    info = info | {"versions": {"spark": log.stored.spark.version}}
    sent, received = log.activity.sent, log.activity.received
    return write_model(StoredModel(folder, log.census.people, parameters, sent, received, info))


def _pair_rows(parts: Iterator[sparse.csr_array]) -> Iterator[pa.RecordBatch]:
    for counts in parts:
        pairs = counts.tocoo()
        columns = {
            "sender_index": pairs.row.astype(np.int32),
            "recipient_index": pairs.col.astype(np.int32),
            "messages": pairs.data.astype(np.int64),
        }
        yield from pa.table(columns).to_batches(1 << 20)


def _iso(seconds: float) -> str | None:
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat()
    except (ValueError, OverflowError):  # no times, or one beyond the calendar
        return None
