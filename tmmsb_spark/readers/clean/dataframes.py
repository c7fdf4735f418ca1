"""A caller's own DataFrame, of Spark or pandas, under the rules for people and times in a log."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.session import running_session, start_spark
from tmmsb_spark.engine.tables import Batches, arrow_schema, from_driver
from tmmsb_spark.engine.vocabulary import Vocabulary, in_tables
from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean import masked_domains
from tmmsb_spark.readers.clean.addresses import People, is_surname_first
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.clean.arrays import (
    Pairs,
    coded,
    each_distinct,
    flags,
    looked_up,
    nulled,
    texts_at,
)
from tmmsb_spark.readers.clean.events import others, spelled
from tmmsb_spark.readers.clean.replies import NO, YES
from tmmsb_spark.readers.clean.times import TimeStyle, instants
from tmmsb_spark.readers.clean.values import ADDRESS_KEYS, NAME_KEYS, as_text, cell_text
from tmmsb_spark.readers.options import tolerance, zone_named
from tmmsb_spark.readers.records import (
    EARLIEST,
    LATEST,
    NO_IDS,
    NOTHING,
    Seen,
    day_first,
    is_order_open,
)

_TEXT, _TEXTS = T.StringType(), T.ArrayType(T.StringType())
_CLEAN = "sender string, recipients array<string>"
_BATCH_BYTES = 16 << 20
_SWAPPABLE = (
    "day and month could be swapped in the column of times. Convert it with "
    "to_timestamp and its format, or use read_messages with date_order."
)


@dataclass(frozen=True)
class Cleaning:
    """The sender becomes a string, or null. The recipients lose repeats and the sender.

    It takes the columns of ``people_columns``. ``check`` sees each batch's people.
    """

    aliases: Aliases = field(default_factory=Aliases)
    check: Callable[[pa.Array], None] | None = None

    def column(self, sender: Column, recipients: Column) -> Column:
        """A struct of both, for a DataFrame that keeps its other columns."""

        def clean(cells: pd.DataFrame) -> pd.DataFrame:
            people = self._people(pa.array(cells["sender"]), pa.array(cells["recipients"]))
            return pa.table(list(people), ["sender", "recipients"]).to_pandas()

        cells = F.struct(sender.alias("sender"), recipients.alias("recipients"))
        return F.pandas_udf(clean, _CLEAN)(cells)  # type: ignore[call-overload]

    def batches(self, rows: DataFrame, marks_bad_rows: bool = False) -> Parts[pa.RecordBatch]:
        """Further steps join this one, so the addresses cross to Python only once.

        Where bad rows are marked, they have null recipients.
        """

        def clean(batches: Batches) -> Batches:
            for table in in_tables(batches, lambda batch: batch.nbytes, _BATCH_BYTES):
                cells = {name: table[name].combine_chunks() for name in table.column_names}
                who, whom = cells["sender"], cells["recipients"]
                senders, recipients = self._people(who, whom)
                if marks_bad_rows:
                    is_named = flags(senders.is_valid()) | flags(pc.equal(as_text(who), "<>"))
                    recipients = nulled(recipients, flags(whom.is_null()) | ~is_named)
                yield pa.record_batch(cells | {"sender": senders, "recipients": recipients})

        kinds = {"sender": _TEXT, "recipients": _TEXTS}
        fields = [T.StructField(f.name, kinds.get(f.name, f.dataType)) for f in rows.schema]
        return Parts.of(rows, iter).unpacked(clean, T.StructType(fields))

    def _people(self, who: pa.Array, whom: pa.Array) -> tuple[pa.Array, pa.Array]:
        people = People()
        senders = people.first(who)
        # Each row stands alone here, so its own sender tells how its recipients are written.
        written = texts_at(pa.concat_arrays(people.met), senders)
        has_address = flags(pc.match_substring(written, "@"))
        has_comma = flags(is_surname_first(written))
        kinds = {
            Seen.AT_SIGNS: has_address,
            Seen.SURNAME_FIRST: has_comma,
            NOTHING: ~has_address & ~has_comma,
        }
        parts = [
            People(seen, people.met).every(nulled(whom, ~own))
            for seen, own in kinds.items()
            if own.any()
        ]
        listed = Pairs.joined(*parts)
        ids, _ = People(Seen.NUMBERS, people.met).true_ids(self.aliases.join_plus_tags)
        if aliases := self.aliases.people:
            ids = each_distinct(ids, lambda name: aliases.get(name, name), pa.string())
        codes, names = coded(ids)
        if self.check is not None and len(names):
            self.check(names)
        senders = looked_up(codes, senders)
        lists = others(Pairs(listed.rows, codes[listed.values]), senders).lists(len(who))
        return spelled(names, senders, lists)


def people_columns(df: DataFrame, sender_col: str, recipients_col: str) -> list[Column]:
    """``sender`` and ``recipients`` as text.

    Either may hold text, numbers or address objects, and the recipients an array or a written list.
    """
    sender, recipients = (_field(df, name) for name in (sender_col, recipients_col))
    if sender.name == recipients.name:
        raise InputError(f"{sender.name!r} cannot be both the sender and the recipients column.")
    who, whom = (_texts(column(f.name), f.dataType, f.name) for f in (sender, recipients))
    return [who.alias("sender"), whom.alias("recipients")]


def aliases_on(df: DataFrame, sender_col: str) -> Aliases | None:
    """Those that ``read_messages`` applied, if it noted any on this column."""
    metadata = _field(df, sender_col).metadata
    return Aliases.recorded(metadata) if Aliases.ENTRY in metadata else None


def reply_flag(df: DataFrame) -> Column:
    """``is_reply``, from that column or else from ``in_reply_to``; null without either."""

    def text(name: str) -> Column:
        return F.trim(F.col(name).cast(_TEXT))

    names, flag = {name.lower() for name in df.columns}, F.lit(None).cast("boolean")
    if "in_reply_to" in names:
        flag = ~F.coalesce(text("in_reply_to"), F.lit("")).isin(*NO_IDS, "[]")
    if "is_reply" in names:
        stated = F.lower(text("is_reply"))
        flag = F.when(stated.isin(*YES), True).when(stated.isin(*NO), False).otherwise(flag)
    return flag


def check_bad_rows(vocabulary: Vocabulary, max_share: float | None) -> None:
    """By the rule that the jobs have for unreadable lines."""
    few, share = tolerance(max_share)
    rows = vocabulary.messages + vocabulary.unusable
    if vocabulary.bad > max(few, share * rows):
        raise InputError(
            f"{vocabulary.bad:,} of {rows:,} rows are bad: their sender names nobody, or their "
            f"recipients are null. Fix or drop them, or raise maxBadShare from {share:g}."
        )


def column(*path: str) -> Column:
    """The column of exactly this name, whatever dots or backticks it holds."""
    return F.col(".".join("`" + name.replace("`", "``") + "`" for name in path))


def _texts(value: Column, kind: T.DataType, name: str) -> Column:
    """Text or an array of texts, since pandas would round the larger of whole numbers."""
    if isinstance(kind, T.ArrayType) and not isinstance(kind.elementType, T.ArrayType):
        if isinstance(kind.elementType, T.StringType | T.IntegralType):
            return value.cast(_TEXTS)
        return F.transform(value, lambda item: _texts(item, kind.elementType, name))
    if isinstance(kind, T.StructType):
        fields = {field.name.lower().replace("_", ""): field for field in kind.fields}
        found = [fields[key] for key in ADDRESS_KEYS if key in fields]
        found = found or [fields[key] for key in NAME_KEYS if key in fields]
        if found:
            return F.coalesce(*(_texts(value[f.name], f.dataType, name) for f in found))
    elif isinstance(kind, T.FractionalType):
        is_whole = (F.abs(value) < 1e18) & (value % 1 == 0)
        whole = value.cast("long").cast(_TEXT)
        return F.when(is_whole, whole).when(~F.isnan(value), value.cast(_TEXT))
    elif isinstance(kind, T.StringType | T.IntegralType | T.BinaryType | T.NullType):
        return value.cast(_TEXT)
    raise InputError(
        f"column {name!r} holds {kind.simpleString()}, which names no person. "
        "Use text, numbers, or objects with an 'address' or 'email' field."
    )


def _field(df: DataFrame, name: str) -> T.StructField:
    fields = df.schema.fields
    found = [f for f in fields if f.name == name] or [
        f for f in fields if f.name.lower() == name.lower()
    ]
    if not found:
        raise InputError(
            f"there is no column {name!r}; the columns are {', '.join(df.columns)}. "
            "Name the right ones with senderCol and recipientsCol."
        )
    return found[0]


def with_settled_timestamp(rows: DataFrame, zone: str = "UTC") -> DataFrame:
    """Add ``timestamp`` from ``time``; null where it is unreadable.

    Times without a zone are in ``zone``, as they are in a file, whatever the session's may be.
    A column of text is looked through first, to learn the order of its dates.
    """
    kind, time, style = rows.schema["time"].dataType, F.col("time"), TimeStyle(zone_named(zone))
    if isinstance(kind, T.TimestampNTZType | T.DateType):
        # A cast would take the session's zone.
        as_utc = F.concat(time.cast(T.TimestampNTZType()).cast(_TEXT), F.lit("Z"))
        time = F.to_utc_timestamp(as_utc.cast(T.TimestampType()), zone)
    if isinstance(kind, T.TimestampType | T.TimestampNTZType | T.DateType):
        is_plausible = F.unix_seconds(time).between(int(EARLIEST), int(LATEST) - 1)
        return rows.withColumn("timestamp", F.when(is_plausible, time))
    if isinstance(kind, T.StringType) and not rows.isStreaming:
        found = rows.select(_read(style)["seen"].alias("seen")).agg(F.bit_or("seen"))
        seen = Seen(found.collect()[0][0] or 0)
        style = replace(style, day_first=day_first(seen))
        if is_order_open(seen):
            raise InputError(_SWAPPABLE)
    times = _read(style, rows.isStreaming)["time"]
    return rows.withColumn("timestamp", F.timestamp_micros(times.cast("long")))


def _read(style: TimeStyle, is_stream: bool = False) -> Column:
    def read(texts: pd.Series) -> pd.DataFrame:
        times, seen = instants(pa.array(texts, pa.string()), style)
        if is_stream and Seen.EITHER_FIRST in seen:  # it cannot be looked through first
            raise InputError(_SWAPPABLE)
        return pd.DataFrame({"time": times, "seen": int(seen)})

    return F.pandas_udf(read, "time double, seen long")(F.col("time").cast(T.StringType()))  # type: ignore[call-overload]


AnyFrame: TypeAlias = DataFrame | pd.DataFrame

_ROW = "message_id"  # the one column that every answer keeps, so it carries the row's position
_BATCH_ROWS = 10_000


def in_spark(dataset: AnyFrame, sender: str, recipients: str, time: str) -> DataFrame:
    """A Spark DataFrame as it is. For a pandas one, Spark is started if none is running.

    The columns that no function reads, such as a subject, arrive empty.
    """
    if not isinstance(dataset, pd.DataFrame):
        if not hasattr(dataset, "sparkSession"):
            raise InputError(
                f"the messages are a {type(dataset).__name__}. Give a Spark or a pandas "
                "DataFrame; read_messages makes one from files."
            )
        return dataset
    read = {name.lower() for name in (sender, recipients, time, "is_reply", "in_reply_to")}
    columns = {}
    for name, cells in _columns(dataset):
        if name in columns and name.lower() in read:
            raise InputError(f"the DataFrame has two columns named {name!r}. Drop one.")
        if name == masked_domains.COLUMN:
            columns[name] = pa.array(cells, pa.list_(pa.string()), from_pandas=True)
        elif name.lower() == recipients.lower():
            # pandas reads an empty cell as a missing one, which in a file is no bad row.
            columns[name] = _cell_texts(cells).fill_null("")
        elif name.lower() in read:
            columns[name] = _typed(cells)
        else:
            columns[name] = pa.nulls(len(dataset), pa.string())
    table = pa.table(columns | {_ROW: np.arange(len(dataset))})
    spark = running_session() or start_spark(None, {}, verbose=False)
    prepare_workers(spark)
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    return from_driver(spark, table.to_batches(_BATCH_ROWS), schema)


def like(dataset: AnyFrame, answers: DataFrame) -> Any:
    """The answers to a pandas ``dataset`` in pandas, in its order and with its index."""
    if not isinstance(dataset, pd.DataFrame):
        return answers
    batches = Parts.of(answers, iter).collect()
    table = pa.Table.from_batches(batches, None if batches else arrow_schema(answers.schema))
    rows = table.sort_by(_ROW).to_pandas().set_axis(dataset.index)
    if _ROW in dataset.columns:
        return rows.assign(**{_ROW: dataset[_ROW].array})
    return rows.drop(columns=_ROW)


def _columns(frame: pd.DataFrame) -> Iterable[tuple[str, pd.Series]]:
    """The named levels of the index too, as times are often kept there."""
    for name in frame.index.names:
        if name is not None and name not in frame.columns:
            yield str(name), frame.index.get_level_values(name).to_series()
    for name, cells in frame.items():
        yield str(name), cells


def _typed(cells: pd.Series) -> pa.Array:
    """Times and flags as such, and anything else as the text that a file would hold."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        times = pa.array(cells)
        return times.cast(pa.timestamp("us", times.type.tz and "UTC"), safe=False)
    if pd.api.types.infer_dtype(cells) == "boolean":
        return pa.array(cells, pa.bool_(), from_pandas=True)
    return _cell_texts(cells)


def _cell_texts(cells: pd.Series) -> pa.Array:
    return pa.array([cell_text(_plain(cell)) for cell in cells.tolist()], pa.string())


def _plain(cell: Any) -> Any:
    """In Python's own types, with None for every kind of missing value."""
    if isinstance(cell, str | tuple | dict):
        return cell
    if pd.api.types.is_list_like(cell):
        return [_plain(item) for item in cell]
    if pd.isna(cell):
        return None
    return cell.item() if isinstance(cell, np.number) else cell
