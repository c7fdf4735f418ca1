"""From a fit to a model folder: train on the log's history, count its pairs, and write."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.backends import Distributed
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.inference.automated import journals
from tmmsb_spark.inference.block import NEW, UNMARKED, Block, PairBatch
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.refit import MOST_PAIRS_REFITTED, check_pairs
from tmmsb_spark.recipients.training.train import train_recipients
from tmmsb_spark.storage.atomic import sibling
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.layouts import CHECKPOINTS
from tmmsb_spark.storage.model_folder import (
    PAIR_COLUMNS,
    StoredModel,
    pair_table,
    read_model,
    write_model,
)
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.fit import Fit, FitPlan, fit_log

logger = logging.getLogger(__name__)


# Each table with its column of counts, and the mark of the messages in it; None for all.
TABLES = {
    "conversations": ("messages", None),
    "openings": ("threads", NEW),
    "unmarked": ("messages", UNMARKED),
}


def tables_for(messages: int, new: int, replies: int) -> list[str]:
    """Those of a log that marks so many of its messages as new, and as replies."""
    if not new:
        return ["conversations"]
    return ["conversations", "openings"] + ["unmarked"] * (new + replies < messages)


def left_out_of(table: str, model: StoredModel) -> np.ndarray:
    """The ids of the automated addresses, which take no share.

    Openings are counted just as the log has them, but for a journal's copies of most mail.
    """
    is_journal = journals(model.sent, model.received)
    return np.flatnonzero(model.automated & (is_journal | (table != "openings")))


def shares_of(
    table: str, blocks: Iterable[Block], people: int, left_out: Sequence[int] | np.ndarray = ()
) -> PairBatch:
    """What these messages add to a table."""
    mark, total = TABLES[table][1], sparse.csr_array((people, people))
    for block in blocks:
        if mark is not None:
            block = block.marked(mark)
        if len(left_out):
            is_sender_kept = ~np.isin(block.senders, left_out).repeat(block.sizes)
            block = block.with_deliveries(is_sender_kept & ~np.isin(block.recipients, left_out))
        total += block.pair_sums(people, block.weights / np.maximum(block.sizes, 1))
    pairs = total.tocoo()
    return pairs.row, pairs.col, pairs.data


def as_table(table: str, shares: PairBatch) -> pa.Table:
    senders, recipients, counts = shares
    columns = senders.astype(np.int32), recipients.astype(np.int32), counts.astype(np.float64)
    return pa.table(list(columns), ["sender_index", "recipient_index", TABLES[table][0]])


def write_conversations(log: PackedLog, model: StoredModel) -> dict[str, int]:
    """Into the model's folder. Returns what model.json says of the log's marks."""
    vocabulary, to_batches = log.vocabulary, log.to_batches
    as_sent: Parts[Block] = log.stored.map(lambda own: (b.block for b in to_batches(own)))
    for table in tables_for(vocabulary.messages, vocabulary.new, vocabulary.replies):
        counts, mark = TABLES[table]
        blocks = log.blocks if mark is None else as_sent  # distinct messages have lost their marks
        rows = partial(_rows, table, log.people, left_out_of(table, model))
        columns = f"sender_index int, recipient_index int, {counts} double"
        blocks.unpacked(rows, columns).write(model.folder / table)
    return {"new": vocabulary.new, "replies": vocabulary.replies}


def _rows(
    table: str, people: int, left_out: np.ndarray, blocks: Iterator[Block]
) -> Iterator[pa.RecordBatch]:
    yield from as_table(table, shares_of(table, blocks, people, left_out)).to_batches(1 << 20)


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
