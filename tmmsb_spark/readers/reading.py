"""Read mail logs as clean messages: all of them, or the first few as a preview."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from tmmsb_spark.engine.parts import HeldParts, Parts
from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError, check_options, input_error_in
from tmmsb_spark.people.pseudonyms import PseudonymKey, errors_redacted, is_pseudonym
from tmmsb_spark.readers.clean.aliases import HASHED_TAGS, Aliases
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.clean.filters import Filters
from tmmsb_spark.readers.counters import Counters
from tmmsb_spark.readers.detect.ingested import Ingested, has_domains, stored_domains
from tmmsb_spark.readers.detect.inventory import Inventory, take_inventory
from tmmsb_spark.readers.log import Log, message_rows, named_batch, trimmed
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read.pipeline import read_on_driver, read_parts
from tmmsb_spark.readers.read.scans import Scanner, cell_columns
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.model_folder import read_info

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

MOST = 1000  # rows of each layout that a preview reads

logger = logging.getLogger(__name__)


def read_messages(spark: SparkSession, paths: Paths, **options: Any) -> DataFrame:
    """Clean messages from files, folders, globs or ``table:NAME``, in any known format.

    The log is checked and counted at once, and what was left out is logged as warnings. Nothing
    is cached.

    Under a pseudonym key there is a sixth column, ``masked_domains``, which tells who is staff.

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
    ['message_id', 'timestamp', 'sender', 'recipients', 'is_reply']
    >>> mail.select("sender", "recipients").first()
    Row(sender='ana@x.org', recipients=['ben@x.org'])
    """
    check_options(options, ReadOptions)
    with open_log(spark, paths, ReadOptions(**options), cache=False) as log:
        for remark in log.remarks():
            logger.warning(remark)
        return log.handed_on


@contextmanager
def open_log(
    spark: SparkSession,
    paths: Paths,
    options: ReadOptions,
    drafts: bool = False,
    cache: bool = True,
    for_fit: bool = False,
    model: str | None = None,
    retries: bool = True,
    aliases: Aliases | None = None,
    on_driver: bool = False,
) -> Iterator[Log]:
    """The messages stay cached while it is open: as ``Log.named``, if opened ``for_fit``.

    ``model`` is the folder of a model that the messages will meet. Without ``retries``, a
    delivery attempt is dropped if the log no longer holds the arrival of its message. The
    model's aliases apply beside those of the options; without a model, ``aliases`` do. With
    ``on_driver``, a log that is small enough to be read there also stays there.
    """
    names = [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not names:
        raise InputError("no input was given. Name a file, a folder or a glob.")
    key = read_key(options.pseudonym_key)
    with errors_redacted(key), ExitStack() as resources:
        logger.info("Reading the messages")
        prepare_workers(spark)
        found = take_inventory(spark, names, options)
        if model is not None:
            aliases = Aliases.recorded(read_info(Location.of(model)))
        remembered = _remembered(found, options, key, aliases or Aliases())
        joins = options.join_plus_tags or remembered.join_plus_tags
        filters = Filters.of(replace(options, join_plus_tags=joins), drafts, remembered, key)
        try:
            names_people = for_fit and not key
            log = _read(spark, found, filters, retries, cache, names_people, on_driver, resources)
        except Exception as error:
            if cause := input_error_in(error):
                raise cause from None
            raise
        log.counters.check(names)
        if log.counters.has_masked_subjects:
            log = log.without_marks()
        stored = partial(stored_domains, found) if has_domains(found) else None
        yield replace(log, key=key, aliases=filters.aliases, stored_domains=stored)


def _remembered(
    found: Inventory, options: ReadOptions, key: PseudonymKey | None, of_model: Aliases
) -> Aliases:
    """The aliases of the model, and those that the input was ingested with."""
    ingested = Ingested.of(found)
    aliases = ingested.aliases.hashed(key).updated(of_model)
    if ingested.has_hashed_tags and (aliases.join_plus_tags or options.join_plus_tags):
        raise InputError(HASHED_TAGS)
    given = Aliases.given(options.aliases).people
    if (
        ingested.has_pseudonyms
        and key is None
        and not all(map(is_pseudonym, [*given, *given.values()]))
    ):
        raise InputError(
            "the input holds pseudonyms, so --aliases needs their key. Give --pseudonym-key too."
        )
    return aliases


def _read(
    spark: SparkSession,
    found: Inventory,
    filters: Filters,
    retries: bool,
    cache: bool,
    for_fit: bool,
    on_driver: bool,
    resources: ExitStack,
) -> Log:
    if found.is_small:
        counters, whole = read_on_driver(found, filters, retries)
        batches = [some.compact() for own in whole for some in trimmed(own).slices()]
        held = HeldParts.holding(spark, batches)
        messages = (lambda: held) if on_driver else held.spread
        if not for_fit:
            return Log(messages, counters)
        blocks = HeldParts.holding(spark, map(named_batch, batches)).spread().persisted()
        return Log(messages, counters, resources.enter_context(blocks))
    keep = named_batch if for_fit else trimmed if cache else None
    counters, parts, kept = read_parts(Scanner(spark, found), filters, retries, keep, resources)
    if for_fit:
        return Log(lambda: parts, counters, named=kept)
    return Log(lambda: kept if cache else parts, counters)


class Preview(NamedTuple):
    counters: Counters
    messages: list[dict[str, Any]]  # with the columns of ``Log.messages``

    @classmethod
    def of(cls, counters: Counters, messages: list[Events]) -> "Preview":
        return cls(counters, [row for batch in message_rows(messages) for row in batch.to_pylist()])

    @property
    def is_whole(self) -> bool:
        """Whether the input surely holds no more rows than these."""
        found = self.counters.inventory
        return max(self.counters.rows, len(found.files) + len(found.skipped)) < MOST


def read_preview(spark: SparkSession | None, names: Sequence[str], options: ReadOptions) -> Preview:
    """No filter is applied. ``spark`` is needed only for what Spark alone can open."""
    found = take_inventory(spark, names, options, 2 * MOST)  # a sheet has titles too
    tables = {}
    for number, group in enumerate(found.groups):
        if group.table is not None:
            cells = group.table.select(*cell_columns(group.layout)).limit(MOST)
            first = Parts.of(cells, iter).collect()
            empty = pa.table(dict.fromkeys(group.layout.slots, pa.nulls(0)))
            tables[number] = pa.Table.from_batches(first) if first else empty
    filters = Filters.of(options.without_filters())
    return Preview.of(*read_on_driver(found, filters, most=MOST, cells=tables))
