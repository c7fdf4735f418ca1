"""Read mail logs as clean messages."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError, NoMessages, input_error_in
from tmmsb_spark.logs.account.tally import Tally
from tmmsb_spark.logs.clean.pseudonyms import with_pseudonyms
from tmmsb_spark.logs.detect.inventory import Inventory, take_inventory
from tmmsb_spark.logs.detect.old_models import match_spelling
from tmmsb_spark.logs.log import Log
from tmmsb_spark.logs.options import DEFAULT_BAD_SHARE, FEW_BAD_LINES, ReadOptions
from tmmsb_spark.logs.read.clean_table import read_clean_table
from tmmsb_spark.logs.read.plan import ReadPlan
from tmmsb_spark.logs.records import BAD_LINE, REASONS, Seen, is_order_settled
from tmmsb_spark.pseudonyms import PseudonymKey, errors_redacted, read_key

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

logger = logging.getLogger(__name__)


def read_messages(spark: SparkSession, paths: Paths, **options: Any) -> DataFrame:
    """Clean messages from files, folders, globs or ``table:NAME``, in any known format.

    The log is checked and counted at once, and what was left out is logged as warnings. Nothing
    is cached.

    Parameters
    ----------
    spark
        The session.
    paths
        One name, or several. Their formats may differ.
    **options
        The flags of ``tmmsb ingest`` with underscores, such as ``since="2024-01-01"`` or
        ``exclude=["noreply@*"]``. docs/logs.md describes them.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("mail.csv").write_text("From,To\\nAna <Ana@x.org>,ben@x.org; cho@x.org\\n")
    >>> mail = read_messages(spark, "mail.csv", exclude=["cho@*"])
    >>> mail.columns
    ['message_id', 'timestamp', 'sender', 'recipients']
    >>> mail.select("sender", "recipients").first()
    Row(sender='ana@x.org', recipients=['ben@x.org'])
    """
    known = [option.name for option in fields(ReadOptions)]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{unknown[0]!r} is not an option. Choose from: {', '.join(known)}.")
    with open_log(spark, paths, ReadOptions(**options), cache=False) as log:
        for remark in log.remarks():
            logger.warning(remark)
        return log.messages


@contextmanager
def open_log(
    spark: SparkSession,
    paths: Paths,
    options: ReadOptions,
    drafts: bool = False,
    uses_time: bool = False,
    cache: bool = True,
    for_fit: bool = False,
    model: str | None = None,
) -> Iterator[Log]:
    """A log that is costly to parse stays cached until the block ends.

    So does a large, clean one that is opened ``for_fit``, as ``Log.named``. ``model`` is the
    folder of a model that the messages will meet.
    """
    key = read_key(options.pseudonym_key)
    with (
        errors_redacted(key),
        _open(
            spark, paths, options, drafts, uses_time, cache, for_fit and key is None, model
        ) as log,
    ):
        yield log if key is None else _pseudonymous(log, key)


def _pseudonymous(log: Log, key: PseudonymKey) -> Log:
    labels = None if log.labels is None else with_pseudonyms(log.labels, key)
    return Log(lambda: with_pseudonyms(log.messages, key), log.tally, labels, key=key)


@contextmanager
def _open(
    spark: SparkSession,
    paths: Paths,
    options: ReadOptions,
    drafts: bool,
    uses_time: bool,
    cache: bool,
    for_fit: bool,
    model: str | None,
) -> Iterator[Log]:
    names = [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not names:
        raise InputError("no input was given. Name a file, a folder or a glob.")
    prepare_workers(spark)
    found = take_inventory(spark, names, options)
    if model is not None:
        match_spelling(found, model)
    with read_clean_table(spark, found, options, for_fit) as clean:
        if clean is not None:
            yield clean
            return
    plan = ReadPlan(spark, found, options, drafts, cache)
    name = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
    with plan.cached:
        try:
            judged, counted = plan.settle()
        except Exception as error:
            if fault := input_error_in(error):
                raise fault from None
            raise
        _check_bad_lines(name, counted, options)
        _add_notes(name, counted, plan, uses_time or any(options.span))
        if not counted.kept:
            drops = "; ".join(f"{REASONS[why]}: {n:,}" for why, n in counted.by_reason.items())
            raise NoMessages(
                f"{name}: no usable message in {counted.rows:,} rows{f' ({drops})' * bool(drops)}. "
                "Check the input, the filters, --sender-col and --recipients-col.",
                counted.by_reason,
            )
        yield Log(lambda: _kept(judged, counted, plan), counted, _labels(judged, plan.inventory))


def _check_bad_lines(name: str, counted: Tally, options: ReadOptions) -> None:
    bad, share = counted.by_reason.get(BAD_LINE, 0), options.max_bad_share
    few, share = (FEW_BAD_LINES, DEFAULT_BAD_SHARE) if share is None else (0, share)
    if bad > max(few, share * counted.rows) or (bad and bad == counted.rows):
        raise InputError(
            f"{name}: {bad:,} of {counted.rows:,} lines are unreadable, such as "
            f"{counted.example(BAD_LINE)}. Mend them, or raise --max-bad-share from {share:g}."
        )


def _add_notes(name: str, counted: Tally, plan: ReadPlan, uses_time: bool) -> None:
    counted.notes += plan.inventory.notes
    if counted.orphans:
        counted.notes.append(
            f"Posts or comments with replies but not in the log: {counted.orphans:,}."
        )
    is_settled = is_order_settled(plan.seen)
    if Seen.EITHER_FIRST in plan.seen and not is_settled and not plan.options.date_order:
        advice = "Pass --date-order day-first or --date-order month-first."
        if uses_time:
            raise InputError(f"{name}: day and month could be swapped in its dates. {advice}")
        counted.notes.append(f"Day and month could be swapped; the month was read first. {advice}")


def _kept(judged: DataFrame, counted: Tally, plan: ReadPlan) -> DataFrame:
    is_all_parquet = all(group.layout.container == "parquet" for group in plan.inventory.groups)
    if counted.dropped or counted.orphans or not is_all_parquet:
        # Spark would push a filter below the cleaning, and so repeat it for each mention.
        judged = judged.select("*", F.explode(F.when(F.col("drop").isNull(), F.array(F.lit(0)))))
    return judged.select(F.col("id").alias("message_id"), "timestamp", "sender", "recipients")


def _labels(judged: DataFrame, found: Inventory) -> DataFrame | None:
    if not any("forum" in group.layout.columns for group in found.groups):
        return None
    posts = judged.where(F.coalesce("drop", F.lit("no_recipient")) == "no_recipient")
    pairs = posts.select(F.col("sender").alias("person"), "label").dropna()
    return pairs.groupBy("person", "label").agg(F.count("*").alias("weight"))
