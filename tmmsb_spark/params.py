"""The pyspark.ml Params that the Estimator and its Model share."""

from collections.abc import Iterable
from typing import Any, Self

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from tmmsb_spark.engine.workers import prepare_workers
from tmmsb_spark.errors import InputError, check_at_least
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.logs.clean.cleaning import clean_addresses, column, with_settled_timestamp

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


class SharedParams(Params):
    k = _param("k", "number of groups", _int)
    autoK = _param("autoK", "choose the number of groups from the messages, in place of k", _flag)
    home = _param("home", "the organisation's own domains; auto detects them, or none", _domains)
    groupsOnly = _param("groupsOnly", "skip what only recommend and score need", _flag)
    variant = _param("variant", "degree-corrected or paper", _text)
    inference = _param(
        "inference",
        "collapsed, or mean-field (which has its own default variant, maxIter and tol)",
        _text,
    )
    alpha = _param("alpha", "prior of a membership, estimated unless set; lower is purer", _float)
    bursts = _param("bursts", "auto lets a reply stand for its thread's opening; or ignore", _text)
    seed = _param("seed", "seed of the starting points", _int)
    restarts = _param("restarts", "starting points to try", _int)
    maxIter = _param("maxIter", "most passes over the messages", _int)
    tol = _param(
        "tol",
        "relative change of the objective that counts as converged; at its default, the "
        "degree-corrected variant stops when the memberships have settled",
        _float,
    )
    partitions = _param("partitions", "spread every pass over this many partitions", _int)
    warmStart = _param("warmStart", "model folder to continue from", _text)
    checkpointDir = _param("checkpointDir", "folder from which a killed fit resumes", _text)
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
        usual = {name: getattr(FitOptions(), option) for name, option in OPTIONS.items()}
        self._setDefault(**{name: value for name, value in usual.items() if value is not None})
        self._setDefault(
            k=10,
            autoK=False,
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
        """Set any params by name."""
        unknown = [name for name in params if not self.hasParam(name)]
        if unknown:
            names = ", ".join(param.name for param in self.params)
            raise TypeError(f"{type(self).__name__} has no param {unknown[0]!r}; it has {names}.")
        return self._set(**{name: value for name, value in params.items() if value is not None})

    def getK(self) -> int:
        return self.getOrDefault(self.k)

    def getSeed(self) -> int:
        return self.getOrDefault(self.seed)

    def getMaxIter(self) -> int:
        return FitOptions.of(**self._given_options()).max_iter

    def getTol(self) -> float:
        return FitOptions.of(**self._given_options()).tol

    def _messages(self, dataset: DataFrame) -> DataFrame:
        """The dataset's cleaned messages, in the columns that ``read_messages`` gives."""
        prepare_workers(dataset.sparkSession)
        sender, recipients = self.getSenderCol(), self.getRecipientsCol()
        cleaned = clean_addresses(dataset, sender, recipients)
        time = self.getOrDefault(self.timestampCol)
        if time not in dataset.columns and self.isSet(self.timestampCol):
            raise InputError(f"there is no column {time!r}. Name the right one with timestampCol.")
        ids = ["message_id"] if "message_id" in dataset.columns else []
        when = column(time) if time in dataset.columns else F.lit(None).cast("timestamp")
        rows = cleaned.select(
            *ids,
            when.alias("time"),
            column(sender).alias("sender"),
            column(recipients).alias("recipients"),
        )
        return with_settled_timestamp(rows).select(*ids, "timestamp", "sender", "recipients")

    def _given(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isSet(name) else None

    def _partitions(self) -> int | None:
        partitions = self._given("partitions")
        check_at_least(1, partitions=partitions)
        return partitions

    def _given_options(self) -> dict[str, Any]:
        """None for each one that was not set: its default may depend on the others."""
        given = {option: self._given(name) for name, option in OPTIONS.items()}
        usual = given | {"tol": None}
        # What getTol() returns by default stands for the default rule, so setting it changes none.
        return usual if given["tol"] == FitOptions.of(**usual).tol else given
