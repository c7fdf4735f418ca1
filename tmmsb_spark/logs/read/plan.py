"""The general way to read a log: a Spark plan with only the steps that this log needs.

The heads of the files suggest the plan. Counting its rows also checks it: if a later row needed
more, the log is planned and counted again.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import reduce
from operator import or_

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.caching import cached
from tmmsb_spark.errors import InputError
from tmmsb_spark.logs import formats
from tmmsb_spark.logs.account import tally
from tmmsb_spark.logs.account.tally import Tally
from tmmsb_spark.logs.clean import filters, merging
from tmmsb_spark.logs.clean.repeated_ids import has_repeats, id_hash, id_hashes
from tmmsb_spark.logs.clean.time_column import TimeStyle, with_timestamp
from tmmsb_spark.logs.detect.groups import FileGroup, joins_on_time
from tmmsb_spark.logs.detect.inventory import Inventory
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.read import events, python_readers, spark_readers
from tmmsb_spark.logs.read.parquet import read_parquet
from tmmsb_spark.logs.read.queues import queued_messages
from tmmsb_spark.logs.records import DATE_ORDER, PLACE, Seen

_BYTES_A_RANGE = 256 << 20
_STEPS = (Seen.WRITTEN_ADDRESSES | Seen.SURNAME_FIRST | Seen.REWRITTEN_IDS | Seen.WRITTEN_TIMES) | (
    Seen.MISSING_IDS | Seen.REPEATED_IDS
)
_COSTLY_STEPS = Seen.WRITTEN_ADDRESSES | Seen.WRITTEN_TIMES | Seen.REPEATED_IDS


class ReadPlan:
    def __init__(
        self, spark: SparkSession, found: Inventory, options: ReadOptions, drafts: bool, cache: bool
    ) -> None:
        self.spark, self.inventory, self.options = spark, found, options
        self.drafts, self.cache, self.cached = drafts, cache, ExitStack()
        self.is_small = found.is_small
        self.streamed = {
            file.source.uri
            for group in found.groups
            for file in group.files
            if group.table is None and not spark_readers.can_scan(spark, file)
        }
        self.seen = reduce(or_, map(self._expected, found.groups))
        if options.join_plus_tags:
            self.seen |= Seen.REWRITTEN_IDS
        self.are_ids_compared = False

    def settle(self) -> tuple[DataFrame, Tally]:
        while True:
            judged = self._judged()
            counted = tally.count(judged, self.inventory, self._compares_ids())
            news, self.seen = counted.seen & ~self.seen, self.seen | counted.seen
            irregular = counted.irregular - self.streamed
            if not irregular and not news & self._what_matters():
                return judged, counted
            self.cached.close()
            self.streamed |= irregular
            self.are_ids_compared &= not irregular and not news & _STEPS

    def _compares_ids(self) -> bool:
        return self.is_small and Seen.REPEATED_IDS not in self.seen

    def _expected(self, group: FileGroup) -> Seen:
        layout = group.layout
        seen = group.seen & (_STEPS | Seen.STAND_INS) | formats.named(layout.format).steps
        if layout.format == "table" and "id" not in layout.columns:
            seen |= Seen.REPEATED_IDS if joins_on_time(layout, group.seen) else Seen.MISSING_IDS
        return seen

    def _what_matters(self) -> Seen:
        """The findings that would change the plan."""
        matters = _STEPS | Seen.LISTS
        if Seen.REPEATED_IDS in self.seen:
            matters |= Seen.STAND_INS
        if not self.options.date_order:
            matters |= Seen.DAY_FIRST
        return matters

    def _judged(self) -> DataFrame:
        rows, is_cached = self._rows(), False
        if not (self.is_small or self.are_ids_compared or Seen.REPEATED_IDS in self.seen):
            self.are_ids_compared = True
            if is_cached := self._is_worth_caching():
                rows = self._cached(rows)
            if has_repeats(id_hashes(rows), 1 + self.inventory.size // _BYTES_A_RANGE):
                self.seen |= Seen.REPEATED_IDS
        if self.is_small:
            rows = rows.coalesce(1)
        rows = rows.withColumn("id_hash", id_hash())
        if Seen.MISSING_IDS in self.seen:
            rows = merging.with_ids(rows)
        if Seen.REPEATED_IDS in self.seen:
            rows = merging.merged(rows, Seen.STAND_INS in self.seen)
        judged = filters.judged(rows, self.options, self.drafts)
        is_reworked = Seen.REPEATED_IDS in self.seen or filters.reads_each_address(self.options)
        if self._is_worth_caching() and (is_reworked or not is_cached):
            used = ["id", "timestamp", "sender", "recipients", "label", "status", "drop", "rows"]
            used += ["removed", "seen", "rewritten", *PLACE, *["id_hash"] * self._compares_ids()]
            judged = self._cached(judged.select([c for c in used if c in judged.columns]))
        if self.options.min_activity or self.options.min_sent:
            judged = filters.only_active(judged, self.options, self.drafts)
        return judged

    def _is_worth_caching(self) -> bool:
        return self.cache and bool(self.streamed or self.seen & _COSTLY_STEPS)

    def _cached(self, rows: DataFrame) -> DataFrame:
        return self.cached.enter_context(cached(rows))

    def _rows(self) -> DataFrame:
        parts = [self._events(group) for group in self.inventory.groups]
        return reduce(lambda a, b: a.unionByName(b), parts)

    def _events(self, group: FileGroup) -> DataFrame:
        layout, options, format = group.layout, self.options, formats.named(group.layout.format)
        rows = reduce(lambda a, b: a.unionByName(b), self._scans(group))
        # A layout whose heads settle day and month neither heeds nor informs the others.
        settled = group.seen & DATE_ORDER
        is_day_first = (settled or self.seen & DATE_ORDER) == Seen.DAY_FIRST
        style = TimeStyle(
            options.timezone,
            layout.numbers,
            is_written=Seen.WRITTEN_TIMES in self.seen and not format.has_iso_times,
            day_first=options.date_order == "day-first" if options.date_order else is_day_first,
        )
        rows = with_timestamp(rows, style)
        if settled in (Seen.DAY_FIRST, Seen.MONTH_FIRST):
            others = ~int(DATE_ORDER | Seen.EITHER_FIRST)
            rows = rows.withColumn("time_seen", F.col("time_seen").bitwiseAND(others))
        if layout.container == "syslog":
            rows = queued_messages(rows)
        try:
            rows = events.events(rows, layout, self.seen | group.seen, options.join_plus_tags)
        except InputError as error:
            raise InputError(f"{group.files[0].source.name}: {error}") from None
        if self.drafts:
            reasons = "status", "verdict"
            rows = rows.withColumns({c: F.when(F.col(c) != "draft", F.col(c)) for c in reasons})
        return rows

    def _scans(self, group: FileGroup) -> Iterator[DataFrame]:
        if group.table is not None:
            where = spark_readers.place(F.lit(group.files[0].source.uri), F.lit(0), F.lit(0))
            yield spark_readers.scan_table(group.table, group.layout, where)
            return
        for is_native in (True, False):
            files = [f for f in group.files if (f.source.uri not in self.streamed) == is_native]
            if files and group.layout.container == "parquet":
                yield read_parquet(self.spark, files, self.options.timezone, is_native)
            elif files and is_native:
                yield spark_readers.scan_text(self.spark, files)
            elif files:
                yield python_readers.stream_text(self.spark, files, self.options)
