"""The pyspark.ml Params that the Estimator and its Model share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import pyarrow as pa
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.packed_log import PackedLog, in_seconds, pack
from tmmsb_spark.engine.parts import cached, refuses_to_cache
from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError, check_at_least
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.people.pseudonyms import check_key, check_key_id, key_id_of
from tmmsb_spark.readers.clean import masked_domains
from tmmsb_spark.readers.clean.aliases import HASHED_TAGS, Aliases
from tmmsb_spark.readers.clean.dataframes import (
    AnyFrame,
    Cleaning,
    aliases_on,
    check_bad_rows,
    column,
    in_spark,
    people_columns,
    reply_flag,
    with_settled_timestamp,
)
from tmmsb_spark.readers.detect.ingested import domains_in
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.workflows.staff import Unmasked

# Each param that is an option of the fit, with that option's name.
OPTIONS = {
    name: name for name in ("variant", "inference", "alpha", "bursts", "seed", "restarts", "tol")
}
OPTIONS["maxIter"] = "max_iter"


def _param(name: str, doc: str, convert: Any) -> Param:
    return Param(Params._dummy(), name, doc, typeConverter=convert)


_int, _float, _text = TypeConverters.toInt, TypeConverters.toFloat, TypeConverters.toString
_flag = TypeConverters.toBoolean


def _domains(value: str | Iterable[str]) -> str:
    return value if isinstance(value, str) else ",".join(value) or "none"


def _patterns(value: str | Iterable[str]) -> str:
    return value if isinstance(value, str) else ",".join(value)


def _check_hashed(people: pa.Array) -> None:
    if key_id_of(people) is None:
        raise InputError(
            "pseudonymKey is set, but the messages hold no pseudonyms, and the model would name "
            "its people. Read them with read_messages(..., pseudonym_key=...)."
        )


class SharedParams(Params):
    k = _param("k", "number of groups, chosen from the messages unless set", _int)
    autoK = _param("autoK", "choose the number of groups; true unless k is given", _flag)
    home = _param("home", "the organisation's own domains; auto detects them, or none", _domains)
    automated = _param("automated", "more addresses without a say, as in noreply@*", _patterns)
    notAutomated = _param("notAutomated", "addresses that are people; * for all", _patterns)
    groupsOnly = _param("groupsOnly", "train no ranker for recommend and score", _flag)
    variant = _param("variant", "degree-corrected or paper", _text)
    inference = _param(
        "inference",
        "collapsed, or mean-field (which has its own default variant, maxIter and tol)",
        _text,
    )
    alpha = _param("alpha", "prior of a membership, estimated unless set; lower is purer", _float)
    bursts = _param("bursts", "auto lets a reply stand for its thread's opening; or ignore", _text)
    seed = _param("seed", "seed of the initialisations", _int)
    restarts = _param("restarts", "initialisations to try", _int)
    maxIter = _param("maxIter", "most iterations over the messages", _int)
    tol = _param(
        "tol",
        "relative change of the objective that counts as converged; unless set, the "
        "degree-corrected variant stops when the memberships have settled",
        _float,
    )
    partitions = _param("partitions", "spread every iteration over this many partitions", _int)
    warmStart = _param("warmStart", "model folder to continue from", _text)
    checkpointDir = _param("checkpointDir", "folder from which a killed fit resumes", _text)
    maxBadShare = _param(
        "maxBadShare",
        "stop if more of the rows lack a sender or have null recipients; unless set, 0.05",
        _float,
    )
    pseudonymKey = _param(
        "pseudonymKey",
        "file of the key that the messages were read with, to name addresses",
        os.fspath,
    )
    timestampCol = _param("timestampCol", "column of times, used if it is there", _text)
    senderCol = _param("senderCol", "column of senders", _text)
    recipientsCol = _param(
        "recipientsCol", "column of recipients: an array, or a list as text", _text
    )
    roleCol = _param("roleCol", "output column: the chance of each role", _text)
    logLikelihoodCol = _param(
        "logLikelihoodCol", "output column: log P(recipients | sender)", _text
    )
    unknownPeopleCol = _param("unknownPeopleCol", "output column: people not in the model", _text)

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            variant=DEFAULTS.variant,
            inference=DEFAULTS.inference,
            bursts=DEFAULTS.bursts,
            seed=DEFAULTS.seed,
            restarts=DEFAULTS.restarts,
            maxIter=DEFAULTS.max_iter,
            home="auto",
            groupsOnly=False,
            timestampCol="timestamp",
            senderCol="sender",
            recipientsCol="recipients",
            roleCol="role",
            logLikelihoodCol="log_likelihood",
            unknownPeopleCol="unknown_people",
        )

    def getSenderCol(self) -> str:
        return self.getOrDefault(self.senderCol)

    def setSenderCol(self, value: str) -> Self:
        return self._set(senderCol=value)

    def getRecipientsCol(self) -> str:
        return self.getOrDefault(self.recipientsCol)

    def setRecipientsCol(self, value: str) -> Self:
        return self._set(recipientsCol=value)

    def setParams(self, **params: Any) -> Self:
        """Set any params by name. None gives one its default again."""
        unknown = [name for name in params if not self.hasParam(name)]
        if unknown:
            names = ", ".join(param.name for param in self.params)
            raise TypeError(f"{type(self).__name__} has no param {unknown[0]!r}; it has {names}.")
        for name, value in params.items():
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def getK(self) -> int | None:
        """None for an Estimator that will choose it."""
        return self._given("k")

    def getSeed(self) -> int:
        return self.getOrDefault(self.seed)

    def getMaxIter(self) -> int:
        return FitOptions.of(**self._given_options()).max_iter

    def getTol(self) -> float | None:
        """None for the default stopping rule."""
        return self._given("tol")

    def _in_spark(self, dataset: AnyFrame) -> DataFrame:
        time = self.getOrDefault(self.timestampCol)
        return in_spark(dataset, self.getSenderCol(), self.getRecipientsCol(), time)

    @contextmanager
    def _packed(
        self,
        dataset: AnyFrame,
        model: StoredModel | None = None,
        keeps_ids: bool = False,
        zone: str = DEFAULTS.timezone,
    ) -> Iterator[tuple[PackedLog, Unmasked]]:
        """The dataset is read once, since a sample or a limit may give other rows each time.

        ``model`` is one that the messages will meet. With ``keeps_ids``, its people come first.
        Times without a zone are in ``zone``.
        """
        partitions, share = self._partitions(), self._bad_share()
        dataset = self._in_spark(dataset)
        cleaning, messages = self._cleaning(dataset, model), self._rows(dataset, zone)
        aliases, has_domains = cleaning.aliases, masked_domains.COLUMN in messages.columns
        batches = cleaning.batches(in_seconds(messages).drop("message_id"), marks_bad_rows=True)
        known = model.people if model and keeps_ids else None

        def find_domains() -> set[str]:
            return {*aliases.domains.values(), *(domains_in(messages) if has_domains else ())}

        with (
            cached(messages) if has_domains else nullcontext(),
            pack(batches, partitions, known=known, remembered=aliases.record()) as log,
        ):
            check_bad_rows(log.vocabulary, share)
            if refuses_to_cache(log.spark) and log.activity.messages != log.vocabulary.messages:
                raise InputError(
                    "the DataFrame gave other rows when it was read again, and this Spark refuses "
                    "to cache it. Write it to a table, and give that."
                )
            key = None if keeps_ids else read_key(self._given("pseudonymKey"))
            if key is not None:
                _check_hashed(log.vocabulary.people)
                check_key("the DataFrame", log.vocabulary.people, key)
            yield log, Unmasked(find_domains, key)

    def _rows(self, dataset: DataFrame, zone: str = DEFAULTS.timezone) -> DataFrame:
        """In the columns that ``read_messages`` gives, with the people not yet cleaned."""
        people, time = self._people_columns(dataset), self.getOrDefault(self.timestampCol)
        if time not in dataset.columns and self.isSet(self.timestampCol):
            raise InputError(f"there is no column {time!r}. Name the right one with timestampCol.")
        kept = [name for name in ("message_id", masked_domains.COLUMN) if name in dataset.columns]
        when = column(time) if time in dataset.columns else F.lit(None).cast("timestamp")
        is_reply = reply_flag(dataset).alias("is_reply")
        rows = dataset.select(*kept, when.alias("time"), *people, is_reply)
        rows = with_settled_timestamp(rows, zone)
        return rows.select(*kept, "timestamp", "sender", "recipients", "is_reply")

    def _people_columns(self, dataset: DataFrame) -> list[Column]:
        return people_columns(dataset, self.getSenderCol(), self.getRecipientsCol())

    def _cleaning(self, dataset: DataFrame, model: StoredModel | None) -> Cleaning:
        """It refuses mail that has not the model's key."""
        prepare_workers(dataset.sparkSession)
        aliases = self._aliases(dataset, model)
        if model is None:
            return Cleaning(aliases)
        name, used = str(model.folder), key_id_of(model.people)

        def check(people: pa.Array) -> None:
            check_key_id(name, used, key_id_of(people))

        # Every batch is checked too, but its error would arrive wrapped in one of Spark's.
        senders = dataset.select(Cleaning().column(*self._people_columns(dataset)).alias("people"))
        if not dataset.isStreaming and (first := senders.select("people.sender").dropna().first()):
            check(pa.array([first[0]]))
        return Cleaning(aliases, check)

    def _aliases(self, dataset: DataFrame, model: StoredModel | None) -> Aliases:
        applied = aliases_on(dataset, self.getSenderCol())
        if model is None:
            return applied or Aliases()
        remembered = Aliases.recorded(model.info)
        if applied is None:
            return remembered
        if remembered.join_plus_tags and not applied.join_plus_tags and key_id_of(model.people):
            raise InputError(HASHED_TAGS)
        return remembered.updated(applied)

    def _bad_share(self) -> float | None:
        share = self._given("maxBadShare")
        if share is not None and not 0 <= share <= 1:
            raise InputError(f"maxBadShare must be a number from 0 to 1, not {share!r}.")
        return share

    def _given(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isSet(name) else None

    def _partitions(self) -> int | None:
        partitions = self._given("partitions")
        check_at_least(1, partitions=partitions)
        return partitions

    def _given_options(self) -> dict[str, Any]:
        """None for each one that was not set: its default may depend on the others."""
        return {option: self._given(name) for name, option in OPTIONS.items()}
