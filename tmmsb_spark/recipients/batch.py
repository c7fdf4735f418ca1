"""``transform``, ``recommend`` and ``score`` for the rows of a DataFrame."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from math import ceil

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import types as T
from pyspark.sql.functions import pandas_udf

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.broadcast import Broadcast, lasting_broadcast, parallelism
from tmmsb_spark.engine.packed_log import in_seconds
from tmmsb_spark.engine.partitioning import by_number
from tmmsb_spark.engine.parts import Parts, Rows, as_frame
from tmmsb_spark.engine.tables import Batches
from tmmsb_spark.engine.vocabulary import PEOPLE, gathered
from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError, check_choice
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.recipients.answers import Answer, Questions, score_columns, suggestion_columns
from tmmsb_spark.recipients.history import Drafts, Mail
from tmmsb_spark.recipients.ranker import check_top
from tmmsb_spark.recipients.shards import Piece, Sample, Shards, questions_in
from tmmsb_spark.recipients.staleness import ModelAge
from tmmsb_spark.recipients.tables import read_ranker
from tmmsb_spark.storage.model_folder import StoredModel

logger = logging.getLogger(__name__)

HISTORIES = "live", "frozen"

_SHARD_ADDRESSES = 50_000, 3_000_000  # the fewest that repay a task, and the most that one holds
_BATCH_VALUES = 500_000  # of suggestions or roles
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


def recommend(drafts: Rows, model: StoredModel, top: int, recent: Rows | None = None) -> Parts:
    """``message_id``, ``suggestions`` and ``unknown_people`` for each draft.

    Drafts without a ``message_id`` column keep ``sender`` and ``recipients`` in its place.
    """
    check_top(top)
    source = Source(drafts, model, recent, learns_from_input=False)
    kept = ["message_id"] if source.id_field else ["sender", "recipients"]
    columns = [*kept, "suggestions", "unknown_people"]
    answer = partial(suggestion_columns, read_ranker(model, for_scores=False), top)
    return source.answered(answer, columns, top, is_live=source.recent is not None)


def score(
    messages: Rows, model: StoredModel, recent: Rows | None = None, history: str = DEFAULTS.history
) -> Parts:
    """The columns of the ``score`` job for each message. A row that is no message gets nulls.

    Messages without a ``message_id`` column have ``recipients`` in its place.
    """
    check_history(history, recent is not None)
    source = Source(messages, model, recent)
    if source.id_field:
        columns = ["message_id", "sender", *_SCORED, "recipients", "reason"]
    else:
        columns = ["sender", "recipients", *_SCORED, "reason"]
    answer = partial(score_columns, read_ranker(model), Predictor.of(model.parameters))
    sample = source.sample if source.has_times or source.recent is not None else None
    is_live = history == "live"
    if is_live and source.is_streaming:
        logger.warning("a stream is scored with frozen history; docs/gateway.md has a live way.")
    has_live_mail = source.recent is not None
    if sample is not None and sample.first_time <= sample.last_time:
        has_live_mail, age = True, ModelAge(model)
        gap = age.gap(sample.first_time, sample.last_recent_time) if is_live else None
        warnings = age.seen(sample.first_time), age.too_old(sample.last_time), gap
        for warning in filter(None, warnings):
            logger.warning(warning)
    return source.answered(answer, columns, model.parameters.k, is_live and has_live_mail)


def check_history(history: str, has_recent: bool) -> None:
    check_choice("history", history, HISTORIES)
    if history == "frozen" and has_recent:
        raise InputError(
            "--history frozen uses the model's history alone. Leave it out, or --recent."
        )


class Source:
    """The rows to answer and any recent mail, as ``sender``, ``recipients`` and ``time``.

    With ``learns_from_input``, the earlier rows are live mail too.
    """

    def __init__(
        self, rows: Rows, model: StoredModel, recent: Rows | None, learns_from_input: bool = True
    ) -> None:
        frame = as_frame(rows)
        self.spark, self.is_streaming = frame.sparkSession, frame.isStreaming
        prepare_workers(self.spark)
        if recent is not None and (self.is_streaming or as_frame(recent).isStreaming):
            raise InputError(
                "recent mail cannot be combined with a stream. Score each batch in foreachBatch, "
                "as docs/gateway.md shows."
            )
        self.rows, self.recent = _with_time(rows), None if recent is None else _with_time(recent)
        self.id_field = frame.schema["message_id"] if "message_id" in frame.columns else None
        # The times of a stream cannot be read ahead.
        self.has_times = bool({"time", "timestamp"} & set(frame.columns)) and not self.is_streaming
        self._people = lasting_broadcast(self.spark, model.people)
        self._groups = model.parameters.groups
        self._learns_from_input = learns_from_input

    @cached_property
    def sample(self) -> Sample | None:
        """Runs a job. None if there is no row."""
        people = self._people
        samples = self._each_table(lambda rows, recent: [Sample.of(rows, people.value, recent)])
        return samples.reduce(Sample.merge, Sample.merge)

    def questions(self, sample: Sample) -> Parts[Questions]:
        """The rows with their live mail, partitioned into shards."""
        people, learns = self._people, self._learns_from_input
        count = _shard_count(sample.addresses, parallelism(self.spark))
        shards = lasting_broadcast(self.spark, Shards(sample, self._groups, count))

        def split(table: pa.Table, is_recent: bool) -> Iterator[tuple[int, Piece]]:
            mail = Mail.of(table, people.value)
            return shards.value.split(mail, _carried(table), is_recent, learns)

        pieces = self._each_table(split).shuffle(lambda v: ((pair[0], pair) for pair in v), count)
        return pieces.map(lambda v: (q for own in by_number(v) for q in questions_in(own)))

    def answered(self, answer: Answer, columns: list[str], width: int, is_live: bool) -> Parts:
        """An answer has ``width`` values. Unless ``is_live``, the rows keep their order."""
        fields = {name: T.StructField(name, kind) for name, kind in _TYPES.items()}
        if self.id_field is not None:
            fields["message_id"] = self.id_field
        schema = T.StructType([fields[name] for name in columns])
        people, state = self._people, lasting_broadcast(self.spark, answer)
        size = _BATCH_VALUES // width + 1

        def answer_rows(each: Iterable[Questions]) -> Batches:
            for questions in each:
                yield from questions.answered(state.value, people.value, columns, size)

        def frozen(table: pa.Table) -> Questions:
            mail = Mail.of(table, people.value)
            return Questions(mail, Drafts.frozen(mail.block), _carried(table))

        if is_live and self.sample is not None:
            return self.questions(self.sample).unpacked(answer_rows, schema)
        batches = Parts.of(self.rows, iter)
        return batches.unpacked(lambda rows: answer_rows(map(frozen, gathered(rows))), schema)

    def _each_table(self, read: Callable[[pa.Table, bool], Iterable]) -> Parts:
        def parts(rows: Rows, is_recent: bool) -> Parts:
            return Parts.of(
                rows, lambda batches: (v for t in gathered(batches) for v in read(t, is_recent))
            )

        asked = parts(self.rows, False)
        return asked if self.recent is None else asked.union(parts(self.recent, True))


def _with_time(rows: Rows) -> Rows:
    return rows if isinstance(rows, Parts) else in_seconds(rows)


def _carried(table: pa.Table) -> pa.Table:
    return table.select([name for name in ("message_id", "time") if name in table.column_names])


def _shard_count(addresses: int, cores: int) -> int:
    """Whole rounds of tasks, once there is work for every core."""
    fewest, most = _SHARD_ADDRESSES
    if addresses < fewest * cores:
        return ceil(addresses / fewest)
    return cores * ceil(addresses / most / cores)


PREDICTION = "role array<double>, log_likelihood double, unknown_people int"
_BATCH_ROWS = 10_000


def predict(
    model: Broadcast[tuple[pa.Array, Predictor]], sender: Column, recipients: Column
) -> Column:
    """A struct of ``PREDICTION``, from cleaned columns. A row that is no message has no role."""

    def run(batches: Iterator[tuple[pd.Series, pd.Series]]) -> Iterator[pd.DataFrame]:
        people, predictor = model.value
        for table in gathered(pa.record_batch(list(pair), schema=PEOPLE) for pair in batches):
            mail = Mail.of(table.append_column("time", pa.nulls(len(table))), people)
            is_message, unknown = mail.is_message, mail.unknown_people
            for rows, chunk in mail.block.chunks(_BATCH_ROWS):
                roles, log_likelihood = predictor.predict(chunk.clipped(len(people)))
                yield pd.DataFrame(
                    {
                        "role": pd.Series(list(roles)).where(is_message[rows], None),
                        "log_likelihood": pd.Series(log_likelihood).where(is_message[rows]),
                        "unknown_people": unknown[rows],
                    }
                )

    return pandas_udf(run, PREDICTION)(sender, recipients)  # type: ignore[call-overload]
