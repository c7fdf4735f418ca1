"""The pyspark.ml Model, and its way to and from a model folder."""

import json
import os
import re
import time
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from tmmsb_spark.analysis.tables import model_html
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.broadcast import lasting_broadcast
from tmmsb_spark.engine.packed_log import in_seconds
from tmmsb_spark.engine.parts import Rows
from tmmsb_spark.errors import InputError, as_input_error
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.params import OPTIONS, SharedParams
from tmmsb_spark.readers.clean.dataframes import AnyFrame, column, like
from tmmsb_spark.recipients import batch
from tmmsb_spark.recipients.batch import predict
from tmmsb_spark.storage.cluster import on_default_file_system
from tmmsb_spark.storage.files import ScratchFolder, scheme_of
from tmmsb_spark.storage.formats import MALFORMED
from tmmsb_spark.storage.model_folder import MODEL, StoredModel, read_model
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.fit import fold_in_newcomers

Frame = TypeVar("Frame", bound=AnyFrame)

_METADATA = "metadata/part-00000"  # where a Pipeline looks for a stage's class and params
# Where Spark puts the models within a Pipeline or the result of tuning.
_INNER_MODEL = re.compile(r"/(stages/\d+_[^/]+|bestModel|subModels/(fold\d+/)?\d+)$")


class TMMSBModel(Model, SharedParams, MLReadable, MLWritable):
    """A fitted model, from ``TMMSB.fit`` or ``TMMSBModel.load``.

    ``transform`` keeps every row and column, and adds ``role`` (the chance that the sender acted
    in each group), ``log_likelihood`` and ``unknown_people``. Someone whom the model does not know
    is counted there and treated as an average newcomer. A row without a sender or a recipient is
    no message: its role and log-likelihood are null.

    Messages may be in Spark or in pandas. Answers to pandas rows are in pandas, with their index.

    Its params are those of ``TMMSB``; the ones that name columns can be set again.

    >>> model.B.shape
    (7, 7)
    >>> len(model.transform(messages).first().role)
    7
    """

    def __init__(self, stored: StoredModel, scratch: ScratchFolder | None = None) -> None:
        super().__init__()
        # The large tables stay on disk; those of a model not yet saved are in ``scratch``.
        self._stored, self._scratch = stored, scratch
        options = stored.info["options"]
        self.setParams(**{name: options.get(option) for name, option in OPTIONS.items()})
        self.setParams(k=stored.parameters.k, variant=stored.parameters.variant)

    def _repr_html_(self) -> str:
        return model_html(self._stored)

    @property
    def B(self) -> np.ndarray:
        """``B[k, l]``: the chance that someone acting in group l receives a message sent from k."""
        return self._stored.parameters.B.copy()

    @property
    def people(self) -> pd.DataFrame:
        """One row a person, with the columns of the model folder's ``people`` table."""
        return self._stored.people_table().to_pandas()

    @property
    def summary(self) -> dict[str, Any]:
        """The content of ``model.json``: ``converged``, ``iterations``, ``objective`` and more."""
        return json.loads(json.dumps(self._stored.info))

    def recommend(
        self, drafts: Frame, top: int = DEFAULTS.top, recent: AnyFrame | None = None
    ) -> Frame:
        """``message_id``, ``suggestions`` (best first) and ``unknown_people`` for each draft.

        Without a ``message_id`` column, a Spark result has ``sender`` and ``recipients`` instead.

        Parameters
        ----------
        drafts : one draft a row. A draft may have no recipients yet.
        top : the most suggestions for each.
        recent : the mail since the fit. A draft draws on the part that is strictly earlier than
            its own time, or on all of it if it has none.

        >>> len(model.recommend(messages.limit(1), top=3).first().suggestions)
        3
        """
        live = None if recent is None else self._checked(recent)
        answers = batch.recommend(self._checked(drafts), self._stored, top, live)
        return like(drafts, answers.rows())

    def score(
        self, dataset: Frame, recent: AnyFrame | None = None, history: str = DEFAULTS.history
    ) -> Frame:
        """The columns of the ``score`` job, such as ``surprise`` and ``least_expected``.

        Spark rows with times are read once on the call, to plan, and come back in any order.

        Parameters
        ----------
        dataset : one message a row.
        recent : the mail between the fit and these messages.
        history : "live" draws on the strictly earlier rows of ``recent`` and of ``dataset``;
            "frozen" uses the model's history alone.

        >>> model.score(messages.limit(5)).select("surprise", "least_expected", "reason").count()
        5
        """
        live = None if recent is None else self._checked(recent)
        answers = batch.score(self._checked(dataset), self._stored, live, history)
        return like(dataset, answers.rows())

    def place(self, dataset: AnyFrame) -> pd.DataFrame:
        """Rows like those of ``people`` for the newcomers in these messages, without a refit.

        B and everyone known stay fixed.

        Parameters
        ----------
        dataset : all the mail of a period, as popularity is measured against it.

        >>> mail = [("new@example.org", ["sales-07@example.com"])]
        >>> model.place(spark.createDataFrame(mail, ["sender", "recipients"])).person.tolist()
        ['new@example.org']
        """
        with self._packed(dataset, self._stored, keeps_ids=True) as (log, unmasked):
            return fold_in_newcomers(log, self._stored, unmasked).people_table().to_pandas()

    def _checked(self, dataset: AnyFrame) -> Rows:
        rows = self._in_spark(dataset)
        return self._cleaning(rows, self._stored).batches(in_seconds(self._rows(rows)))

    def _messages(self, dataset: AnyFrame) -> DataFrame:
        """Cleaned, with the bad rows marked."""
        rows = self._in_spark(dataset)
        cleaning = self._cleaning(rows, self._stored)
        return cleaning.batches(self._rows(rows), marks_bad_rows=True).rows()

    def _transform(self, dataset: Frame) -> Frame:
        rows = self._in_spark(dataset)
        outputs = {
            "role": self.getOrDefault(self.roleCol),
            "log_likelihood": self.getOrDefault(self.logLikelihoodCol),
            "unknown_people": self.getOrDefault(self.unknownPeopleCol),
        }
        for name in outputs.values():
            if name.lower() in map(str.lower, rows.columns):
                raise InputError(
                    f"the column {name!r} exists already. Drop it, or name the output otherwise "
                    "with roleCol, logLikelihoodCol or unknownPeopleCol."
                )
        stored = self._stored
        people = self._cleaning(rows, stored).column(*self._people_columns(rows))
        model = lasting_broadcast(
            rows.sparkSession, (stored.people, Predictor.of(stored.parameters))
        )
        rows = rows.withColumn(self.uid, predict(model, people["sender"], people["recipients"]))
        added = {name: F.col(self.uid)[field] for field, name in outputs.items()}
        rows = rows.withColumns(added).drop(self.uid)
        if not isinstance(dataset, pd.DataFrame):
            return cast(Frame, rows)
        answers = like(dataset, rows.select("message_id", *map(column, added)))
        return dataset.assign(**{name: answers[name].array for name in added})

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader()


class _Writer(MLWriter):
    def __init__(self, model: TMMSBModel) -> None:
        super().__init__()
        self.model = model

    def save(self, path: str | os.PathLike[str]) -> None:
        # MLWriter's own save deletes the old model before it writes the new one.
        model = self.model
        with Output(
            _beside_its_owner(os.fspath(path)), MODEL, self.shouldOverwrite
        ).staged() as folder:
            model._stored.copy_to(folder)
            metadata = {
                "class": f"{TMMSBModel.__module__}.{TMMSBModel.__name__}",
                "timestamp": int(time.time() * 1000),
                "sparkVersion": model._stored.info["versions"].get("spark", "3.5.0"),
                "uid": model.uid,
                "paramMap": {param.name: value for param, value in model._paramMap.items()},
                "defaultParamMap": {},
            }
            (folder / _METADATA).parent.make_folder()
            (folder / _METADATA).write_bytes(json.dumps(metadata).encode() + b"\n")


def _beside_its_owner(path: str) -> str:
    """Spark writes the rest of a Pipeline to its default file system, so the stage goes there."""
    if scheme_of(path) or not _INNER_MODEL.search(path):
        return path
    return on_default_file_system(path) or path


class _Reader(MLReader):
    def load(self, path: str | os.PathLike[str]) -> TMMSBModel:
        stored = read_model(os.fspath(path))
        model, file = TMMSBModel(stored), stored.folder / _METADATA
        if file.exists():
            fix = "Delete it to load the model without its params."
            with as_input_error(f"{file} is damaged", fix, *MALFORMED):
                metadata = file.read_json()
                model._resetUid(metadata["uid"]).setParams(**metadata["paramMap"])
        return model
