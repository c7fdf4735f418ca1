"""Score a stored day with a model that has not seen it, and look for signs of a bad night."""

import logging
from collections.abc import Mapping
from datetime import date, datetime, timedelta, tzinfo
from math import sqrt
from statistics import median
from typing import Any

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import lasting_broadcast
from tmmsb_spark.engine.publishing import check_rows
from tmmsb_spark.engine.tables import read_table, write_empty, write_table
from tmmsb_spark.recipients.batch import score
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import parquet_files, read_parquet
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.workflows.nightly.mail import SCHEMA, StoredMail
from tmmsb_spark.workflows.nightly.request import ONE_DAY
from tmmsb_spark.workflows.nightly.store import SCORES

ALARM, STRONG_ALARM = 2, 3  # the surprise of one ordinary message in 100, and in 1,000

logger = logging.getLogger(__name__)


def last_day_seen(model: StoredModel, zone: tzinfo) -> date | None:
    """The last day whose mail may be in the model; None if its log had no times."""
    if "nightly" in model.info:
        return date.fromisoformat(model.info["nightly"]["day"])
    last_time = model.info["last_time"]
    return last_time and datetime.fromisoformat(last_time).astimezone(zone).date()


def score_day(
    mail: StoredMail, day: date, model: StoredModel | None, model_name: str | None
) -> dict[str, Any]:
    """Write the day's scores and return their marker. Without a model there are none.

    Late mail is scored among the rest of its day, and only its own rows are added.
    """
    target, size = mail.store.scores[day], mail.size_on(day)
    with mail.store.output(target, SCORES).staged() as folder:
        if model is not None:
            logger.info(f"Scoring the mail of {day}")
            if parquet_files(target):
                _score_again(mail, day, model, folder)
            else:
                _score(mail, day, model, folder)
        marker = {"model": model_name, "mail": size, **_count_alarms(folder)}
        marker["has_ranker"] = None if model is None else model.has_ranker
        (folder / SCORES.marker).write_json(marker)
    return marker


def _score(mail: StoredMail, day: date, model: StoredModel, folder: Location) -> None:
    seen = last_day_seen(model, mail.zone) or day
    with mail.opened(day, day) as log, mail.opened(seen + ONE_DAY, day - ONE_DAY) as between:
        if log is None:
            write_empty(score(mail.spark.createDataFrame([], SCHEMA), model).rows().schema, folder)
            return
        recent = between.direct if between else None
        score(log.direct, model, recent=recent).write(folder)
        check_rows(folder, log.counters.kept)


def _score_again(mail: StoredMail, day: date, model: StoredModel, folder: Location) -> None:
    fresh = folder / "fresh"
    _score(mail, day, model, fresh)
    kept = read_table(mail.spark, mail.store.scores[day])
    aliases = lasting_broadcast(mail.spark, mail.filters.aliases)
    sender = F.udf(lambda name: aliases.value.person(name), "string")("sender").alias("sender")
    scored = kept.select("message_id", sender)
    added = read_table(mail.spark, fresh).join(scored, scored.columns, "left_anti")
    write_table(kept.unionByName(added, allowMissingColumns=True), folder)
    fresh.delete()


def _count_alarms(folder: Location) -> dict[str, int]:
    counts = dict.fromkeys(["messages", "with_unknown_people", "alarms", "strong_alarms"], 0)
    for file in parquet_files(folder):
        table = read_parquet([file], ["surprise", "unknown_people"])
        surprise = table["surprise"].to_numpy()
        counts["messages"] += len(table)
        counts["with_unknown_people"] += int(np.sum(table["unknown_people"].to_numpy() > 0))
        counts["alarms"] += int(np.sum(surprise >= ALARM))
        counts["strong_alarms"] += int(np.sum(surprise >= STRONG_ALARM))
    return counts


_WEEKS = 8
_FEWEST_DAYS = 3
_UNUSUAL_FACTOR = 3


def usual_volume(counts: Mapping[date, int], day: date) -> float | None:
    """The median of the same weekday over eight weeks, or of all days while the store is young."""
    first = min(counts, default=day)
    earlier = [day - timedelta(days=back) for back in range(1, 7 * _WEEKS + 1)]
    earlier = [other for other in earlier if other >= first]
    same_weekday = [other for other in earlier if other.weekday() == day.weekday()]
    for days in same_weekday, earlier:
        if len(days) >= _FEWEST_DAYS:
            return float(median(counts.get(other, 0) for other in days))
    return None


def volume_warning(day: date, messages: int, usual: float | None) -> str | None:
    if usual is None:
        return None if messages else f"{day} has no mail. Check that its logs have arrived."
    low, high = sorted([messages, usual])
    # Small counts differ threefold by chance, so also ask for three Poisson standard deviations.
    is_far = high > _UNUSUAL_FACTOR * low and high - low > 3 * sqrt(max(usual, 1))
    if not is_far:
        return None
    advice = "that its logs are whole" if messages < usual else "for a mail storm or a new source"
    return f"{day} has {messages:,} messages, where about {usual:,.0f} are usual. Check {advice}."


def movement(before: StoredModel, after: StoredModel) -> dict[str, Any]:
    """Among the people of both models. A warm start keeps the groups' numbers."""
    rows = pc.index_in(after.people, before.people).fill_null(-1).to_numpy()
    stayed = rows >= 0
    fewer, more = sorted([before.parameters.k, after.parameters.k])  # k may be chosen again
    old, new = np.zeros((2, stayed.sum(), more))
    old[:, : before.parameters.k] = before.parameters.membership[rows[stayed]]
    new[:, : after.parameters.k] = after.parameters.membership[stayed]
    change_in_B = after.parameters.B[:fewer, :fewer] - before.parameters.B[:fewer, :fewer]
    changed = int(np.sum(old.argmax(axis=1) != new.argmax(axis=1)))
    total_variation = np.abs(old - new).sum(axis=1) / 2
    return {
        **after.info["warm_start"],  # how many stayed, came and left
        "changed_group": changed,
        "changed_share": changed / len(new),
        "membership_shift": float(total_variation.mean()),
        "largest_change_in_B": float(np.abs(change_in_B).max()),
    }
