"""Write the answers of ``recommend`` or ``score`` to an opened log, and count them."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession

from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.publishing import check_rows
from tmmsb_spark.engine.tables import read_table
from tmmsb_spark.inference.automated import FEWEST_MESSAGES
from tmmsb_spark.readers.log import Log
from tmmsb_spark.readers.plausibility import CHECK_COLUMNS, NEARLY_ALL
from tmmsb_spark.recipients.batch import recommend, score
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.storage.output import OutputKind

SUGGESTIONS = OutputKind("a folder of suggestions", "_recommend.json")
SCORES = OutputKind("a folder of scores", "_score.json")
THRESHOLDS = 2, 3  # of surprise
_LISTED = 10

logger = logging.getLogger(__name__)


class Asked(NamedTuple):
    """The rows to answer, what answers them, and the staged folder for the answers."""

    spark: SparkSession
    log: Log
    recent: Log | None
    model: StoredModel
    folder: Location


def write_suggestions(asked: Asked, top: int) -> list[int]:
    """Returns how many drafts there are, in all and with unknown people."""
    logger.info("Suggesting recipients")
    return _write(asked, SUGGESTIONS, recommend, {"top": top})[1]


def write_scores(asked: Asked, history: str) -> tuple[list[int], list[Any]]:
    """Returns the same counts and one for each of ``THRESHOLDS``, and the most surprising rows."""
    logger.info("Scoring the messages")
    flagged = [f"surprise >= {threshold}" for threshold in THRESHOLDS]
    scores, counts = _write(asked, SCORES, score, {"history": history}, flagged)
    listed = scores.select("surprise", "message_id", "sender", "reason")
    if counts[2] >= _LISTED:  # the rest need not be sorted
        listed = listed.where(flagged[0])
    return counts, listed.sort(listed.surprise.desc(), "message_id").limit(_LISTED).collect()


def _write(
    asked: Asked,
    kind: OutputKind,
    answer: Callable[..., Parts],
    settings: dict[str, Any],
    conditions: Sequence[str] = (),
) -> tuple[DataFrame, list[int]]:
    """The rows, and how many there are: in all, with unknown people, and for each SQL condition."""
    spark, log, recent, model, folder = asked
    answer(log.direct, model, recent=recent.direct if recent else None, **settings).write(folder)
    check_rows(folder, log.counters.kept)
    rows, wanted = read_table(spark, folder), ["true", "unknown_people > 0", *conditions]
    counts = list(rows.selectExpr(*(f"count_if({each})" for each in wanted)).collect()[0])
    total, unknown = counts[:2]
    if total >= FEWEST_MESSAGES and unknown >= NEARLY_ALL * total:
        logger.warning(
            f"{unknown / total:.0%} of the messages name someone whom the model does not know. "
            f"{CHECK_COLUMNS}"
        )
    marker = {kind.layout.count_key: total, "with_unknown_people": unknown, "input": log.counts()}
    if recent:
        marker["recent"] = recent.counts()
    (folder / kind.marker).write_json(marker | {"has_ranker": model.has_ranker} | settings)
    return rows, counts
