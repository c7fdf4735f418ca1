"""The pyspark.ml Estimator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsReader, DefaultParamsWritable

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.errors import InputError
from tmmsb_spark.model import TMMSBModel
from tmmsb_spark.params import SharedParams
from tmmsb_spark.readers.clean.dataframes import AnyFrame
from tmmsb_spark.storage.files import Location, ScratchFolder
from tmmsb_spark.storage.layouts import CHECKPOINTS
from tmmsb_spark.storage.migrations import migrate_params
from tmmsb_spark.workflows.fit import Fit, FitPlan, fit_log
from tmmsb_spark.workflows.model_building import train_and_save
from tmmsb_spark.workflows.staff import Overrides

_UNCHOSEN_K = 10


class TMMSB(Estimator[TMMSBModel], SharedParams, DefaultParamsReadable, DefaultParamsWritable):
    """Finds the groups that people act in, from a Spark or pandas DataFrame of messages.

    Addresses are cleaned as in ``read_messages``. Rows left without a sender or a recipient are
    skipped, and counted in the model's ``summary``.

    Parameters
    ----------
    k
        The number of groups. By default it is chosen from the messages, as ``tmmsb fit`` does.
    autoK
        Whether to choose it. Turned off without a ``k``, there are 10 groups.
    home, groupsOnly, warmStart, variant, inference, alpha, bursts, seed, restarts, maxIter, tol
        As the flags of ``tmmsb fit``. ``explainParams()`` describes each, and ``partitions``.
    automated, notAutomated
        Addresses or patterns that get no say in the groups, and that do whatever is detected.
    maxBadShare
        The fit stops if more of the rows lack a sender or have null recipients; 0.05 by default.
    pseudonymKey
        The file of the key that the messages were read with. Only ``home`` and those two need it.
    checkpointDir
        A folder from which a killed fit resumes.
    senderCol, recipientsCol, timestampCol
        The columns to read. The recipients are an array, or a list written as text.
    roleCol, logLikelihoodCol, unknownPeopleCol
        The columns that the model's ``transform`` adds.

    Examples
    --------
    >>> from tmmsb_spark import TMMSB
    >>> mail = [("ana", ["bo"]), ("bo", ["ana"]), ("cy", ["di"]), ("di", ["cy"])] * 5
    >>> rows = spark.createDataFrame(mail, "sender string, recipients array<string>")
    >>> people = TMMSB(k=2, restarts=1).fit(rows).people
    >>> sorted(people.groupby("group").person.agg(list))
    [['ana', 'bo'], ['cy', 'di']]
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def setK(self, value: int | None) -> Self:
        return self.setParams(k=value)

    def setSeed(self, value: int) -> Self:
        return self._set(seed=value)

    def setMaxIter(self, value: int) -> Self:
        return self._set(maxIter=value)

    def setTol(self, value: float | None) -> Self:
        return self.setParams(tol=value)

    @classmethod
    def read(cls) -> DefaultParamsReader:
        return _Reader(cls)

    def _plan(self) -> FitPlan:
        k, warm_start = self._given("k"), self._given("warmStart")
        chooses_k = self._given("autoK")
        if chooses_k and k is not None:
            raise InputError(f"k is {k}, but autoK asks for it to be chosen. Leave one out.")
        if chooses_k is False and k is None and warm_start is None:
            k = _UNCHOSEN_K
        home, groups_only = self.getOrDefault(self.home), self.getOrDefault(self.groupsOnly)
        automated, people = self._given("automated") or "", self._given("notAutomated") or ""
        overrides = Overrides.of([automated], [people], self._given("pseudonymKey"))
        return FitPlan.of(k, self._given_options(), warm_start, home, groups_only, overrides)

    def _fit(self, dataset: AnyFrame) -> TMMSBModel:
        if not self.isSet("checkpointDir"):
            return self._fitted(dataset, fit_log)
        checkpoint = Location.to_write(self._given("checkpointDir")) / "tmmsb-checkpoint"
        model = self._fitted(dataset, partial(fit_log, checkpoint=checkpoint))
        CHECKPOINTS.remove(checkpoint)
        return model

    def _fitted(self, dataset: AnyFrame, fit: Callable[[PackedLog, FitPlan], Fit]) -> TMMSBModel:
        plan, scratch = self._plan(), ScratchFolder()
        with self._packed(dataset, plan.earlier) as (log, unmasked):
            found = fit(log, replace(plan, unmasked=unmasked))
            skipped = log.vocabulary.unusable
            stored = train_and_save(scratch.location, log, found, skipped_rows=skipped)
        model = self._copyValues(TMMSBModel(stored, scratch))._resetUid(self.uid)
        # As pseudonyms, where there is a key: a saved model holds its params.
        automated, people = plan.overrides.automated, plan.overrides.not_automated
        return model.setParams(automated=automated or None, notAutomated=people or None)


class _Reader(DefaultParamsReader):
    def load(self, path: str) -> TMMSB:
        saved = super().load(path)
        params = {param.name: value for param, value in saved._paramMap.items()}
        defaults = [param.name for param in saved._defaultParamMap]
        return type(saved)()._resetUid(saved.uid).setParams(**migrate_params(params, defaults))
