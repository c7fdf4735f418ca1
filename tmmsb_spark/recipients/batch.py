"""``recommend`` and ``score`` for the rows of a DataFrame."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import ceil

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from tmmsb_spark.engine.encoding import gathered
from tmmsb_spark.engine.mapped import Batches, Mapped
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.sharing import parallelism, share
from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.recipients.answers import Questions, score_rows, suggestion_rows
from tmmsb_spark.recipients.calibration import Calibration
from tmmsb_spark.recipients.history import Drafts
from tmmsb_spark.recipients.mail import Mail
from tmmsb_spark.recipients.ranker import Ranker, check_top
from tmmsb_spark.recipients.shards import Piece, Sample, Shards, questions_in
from tmmsb_spark.recipients.staleness import ModelAge
from tmmsb_spark.recipients.tables import (
    NO_LIVE_HISTORY,
    is_format_1,
    read_calibration,
    read_ranker,
)
from tmmsb_spark.storage.model_folder import StoredModel, damage_reported

logger = logging.getLogger(__name__)

Rows = DataFrame | Mapped  # cleaned messages; a Mapped is a log's ``direct`` form
HISTORIES = "live", "frozen"

_SHARD_ADDRESSES = 50_000, 3_000_000  # the fewest that repay a task, and the most that one holds
_SUGGESTION = T.StructType().add("person", T.StringType()).add("score", T.DoubleType())
_TYPES = {
    "sender": T.StringType(),
    "recipients": T.ArrayType(T.StringType()),
    "timestamp": T.TimestampType(),
    "suggestions": T.ArrayType(_SUGGESTION),
    "role": T.ArrayType(T.DoubleType()),
    "log_likelihood": T.DoubleType(),
    "surprise": T.DoubleType(),
    "least_expected": T.StringType(),
    "unknown_people": T.IntegerType(),
    "reason": T.StringType(),
}
_SCORED = ["role", "log_likelihood", "surprise", "least_expected", "unknown_people", "timestamp"]


def recommend(drafts: Rows, model: StoredModel, top: int, recent: Rows | None = None) -> Mapped:
    """``message_id``, ``suggestions`` and ``unknown_people`` for each draft.

    Drafts without a ``message_id`` column keep ``sender`` and ``recipients`` in its place.
    """
    check_top(top)
    source = Source.of(drafts, model, recent)
    kept = ["message_id"] if source.id_field else ["sender", "recipients"]
    columns = [*kept, "suggestions", "unknown_people"]
    state = share(source.spark, (model.people, read_ranker(model)))

    def answer(questions: Questions) -> Batches:
        return suggestion_rows(questions, columns, *state.value, top)

    sample = None if source.recent is None else source.sample()
    return source.answered(answer, columns, sample, learns_from_input=False)


def score(
    messages: Rows, model: StoredModel, recent: Rows | None = None, history: str = "live"
) -> Mapped:
    """The columns of the ``score`` job for each message. A row that is no message gets nulls.

    Messages without a ``message_id`` column have ``recipients`` in its place.
    """
    check_history(history, recent is not None)
    source = Source.of(messages, model, recent)
    if source.id_field:
        columns = ["message_id", "sender", *_SCORED, "recipients", "reason"]
    else:
        columns = ["sender", "recipients", *_SCORED, "reason"]
    with ThreadPoolExecutor(1) as background:  # the driver would only wait for the sample
        judges = background.submit(_judges, model)
        sample = source.sample() if source.has_times or source.recent is not None else None
    state = share(source.spark, (model.people, *judges.result()))

    def answer(questions: Questions) -> Batches:
        return score_rows(questions, columns, *state.value)

    is_live = history == "live" and not is_format_1(model)
    if is_live and source.is_streaming:
        logger.warning("a stream is scored with frozen history; docs/gateway.md has a live way.")
    if sample is not None:
        _warn_of_age(model, sample, is_live)
    return source.answered(answer, columns, sample if is_live else None, learns_from_input=True)


def check_history(history: str, has_recent: bool) -> None:
    if history not in HISTORIES:
        raise InputError(f"history must be 'live' or 'frozen', not {history!r}.")
    if history == "frozen" and has_recent:
        raise InputError(
            "--history frozen uses the model's history alone. Leave it out, or --recent."
        )


def count_rows(answers: DataFrame, *conditions: Column) -> list[int]:
    """All rows, those with unknown people, and those that meet each condition."""
    wanted = [F.lit(True), F.col("unknown_people") > 0, *conditions]
    return list(answers.select(*map(F.count_if, wanted)).collect()[0])


@dataclass(frozen=True)
class Source:
    """The rows to answer and any recent mail, as ``sender``, ``recipients`` and ``time``."""

    rows: Rows
    recent: Rows | None
    model: StoredModel
    id_field: T.StructField | None
    has_times: bool  # False where they cannot be read ahead
    is_streaming: bool

    @classmethod
    def of(cls, rows: Rows, model: StoredModel, recent: Rows | None = None) -> "Source":
        frame = rows.rows() if isinstance(rows, Mapped) else rows
        prepare_workers(frame.sparkSession)
        if recent is not None and is_format_1(model):
            logger.warning(NO_LIVE_HISTORY)
            recent = None
        is_streaming = frame.isStreaming
        if recent is not None and (is_streaming or getattr(recent, "isStreaming", False)):
            raise InputError(
                "recent mail cannot be combined with a stream. Score each batch in foreachBatch, "
                "as docs/gateway.md shows."
            )
        id_field = frame.schema["message_id"] if "message_id" in frame.columns else None
        has_times = bool({"time", "timestamp"} & set(frame.columns)) and not is_streaming
        recent = None if recent is None else _with_time(recent)
        return cls(_with_time(rows), recent, model, id_field, has_times, is_streaming)

    @property
    def spark(self) -> SparkSession:
        rows = self.rows
        return (rows.source if isinstance(rows, Mapped) else rows).sparkSession

    def sample(self) -> Sample | None:
        """Runs a job. None if there is no row."""
        people = share(self.spark, self.model.people)

        def read(table: pa.Table, is_recent: bool) -> Iterator[Sample]:
            yield Sample.of(table, people.value, not is_recent)

        return self._each_table(read).reduce(Sample.merge, Sample.merge)

    def questions(
        self, sample: Sample, learns_from_input: bool, count: int | None = None
    ) -> tuple[Parts[tuple[int, Piece]], Callable[[Iterator], Iterator[Questions]]]:
        """The mail dealt into ``count`` shards, and the way from a partition to its questions."""
        count = count or _shard_count(sample.addresses, parallelism(self.spark))
        shards = Shards.of(sample, self.model.parameters.groups, count)
        state = share(self.spark, (self.model.people, shards))

        def deal(table: pa.Table, is_recent: bool) -> Iterator[tuple[int, Piece]]:
            people, shards = state.value
            return shards.deal(
                Mail.of(table, people), _carried(table), is_recent, learns_from_input
            )

        def gather(values: Iterator[tuple[int, Piece]]) -> Iterator[Questions]:
            by_shard: dict[int, list[Piece]] = {}
            for shard, piece in values:
                by_shard.setdefault(shard, []).append(piece)
            while by_shard:
                yield from questions_in(by_shard.popitem()[1], learns_from_input)

        dealt = self._each_table(deal).shuffle(lambda v: ((pair[0], pair) for pair in v), count)
        return dealt, gather

    def answered(
        self,
        answer: Callable[[Questions], Batches],
        columns: list[str],
        sample: Sample | None,
        learns_from_input: bool,
    ) -> Mapped:
        """Without live history there is no shuffle, and the rows keep their order."""
        fields = {name: T.StructField(name, kind) for name, kind in _TYPES.items()}
        if self.id_field is not None:
            fields["message_id"] = self.id_field
        schema = T.StructType([fields[name] for name in columns])
        if sample is not None and (self.recent is not None or np.isfinite(sample.asked_span[0])):
            dealt, gather = self.questions(sample, learns_from_input)
            return dealt.unpacked(lambda v: (b for q in gather(v) for b in answer(q)), schema)
        people = share(self.spark, self.model.people)

        def frozen(batches: Batches) -> Batches:
            for table in gathered(batches):
                mail = Mail.of(table, people.value)
                yield from answer(Questions(mail, Drafts.frozen(mail.block), _carried(table)))

        return Mapped.of(self.rows, frozen, schema)

    def _each_table(self, read: Callable[[pa.Table, bool], Iterator]) -> Parts:
        def parts(rows: Rows, is_recent: bool) -> DataFrame:
            return Parts.of(
                rows, lambda batches: (v for t in gathered(batches) for v in read(t, is_recent))
            ).rows

        asked = parts(self.rows, False)
        return Parts(asked if self.recent is None else asked.union(parts(self.recent, True)))


def _judges(model: StoredModel) -> tuple[Ranker, Calibration, Predictor]:
    ranker = read_ranker(model)
    return ranker, read_calibration(model, ranker), Predictor.of(model.parameters)


def _with_time(rows: Rows) -> Rows:
    if isinstance(rows, Mapped):
        return rows
    time = F.col("timestamp") if "timestamp" in rows.columns else F.lit(None)
    seconds = time.cast("timestamp").cast("double").alias("time")
    return rows.select(*{"message_id"} & set(rows.columns), "sender", "recipients", seconds)


def _carried(table: pa.Table) -> pa.Table:
    return table.select([name for name in ("message_id", "time") if name in table.column_names])


def _shard_count(addresses: int, cores: int) -> int:
    """Whole rounds of tasks, once there is work for every core."""
    fewest, most = _SHARD_ADDRESSES
    if addresses < fewest * cores:
        return ceil(addresses / fewest)
    return cores * ceil(addresses / most / cores)


def _warn_of_age(model: StoredModel, sample: Sample, is_live: bool) -> None:
    first, last = sample.asked_span
    if first > last:
        return
    with damage_reported(model.folder):
        age = ModelAge.of(model.info)
    gap = age.gap(first, sample.recent_span[1]) if is_live else None
    for warning in filter(None, [age.seen(first), age.too_old(last), gap]):
        logger.warning(warning)
