"""The model folder. docs/model-folder.md describes the format."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy
from scipy import sparse

from tmmsb_spark.errors import InputError, as_input_error
from tmmsb_spark.inference.block import PairBatch, PairTest, pair_matrix
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.storage.atomic import read_whole
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import (
    MALFORMED,
    ONLY_FILE,
    check_not_newer,
    parquet,
    parquet_files,
    read_parquet,
    write_tables,
)
from tmmsb_spark.storage.migrations import (
    FORMAT_VERSION,
    binomial_errors,
    conversations_from,
    migrate,
    migrate_info,
    with_defaults,
)
from tmmsb_spark.storage.output import OutputKind
from tmmsb_spark.version import __version__

MODEL = OutputKind("a model folder", "model.json")
PAIR_COLUMNS = "sender_index int, recipient_index int, messages long"
_PEOPLE_A_ROW_GROUP = 100_000
_TABLE_FILE = re.compile(r"\w+/\w[\w.-]*")


@dataclass(frozen=True)
class StoredModel:
    """A model folder, read. A person's index is their row in every array here."""

    folder: Location
    people: pa.Array
    parameters: Parameters
    sent: np.ndarray
    received: np.ndarray
    info: dict[str, Any]  # model.json
    internal: np.ndarray = field(default_factory=lambda: np.ones(0, bool))  # left out: everyone
    # Messages to and from staff, with a broadcast shared among its recipients. Left out: all mail.
    staff_messages: np.ndarray = field(default_factory=lambda: np.zeros(0))
    automated: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # left out: nobody

    def __post_init__(self) -> None:
        if not len(self.internal):
            object.__setattr__(self, "internal", np.ones(len(self.people), bool))
        if not len(self.staff_messages):
            object.__setattr__(self, "staff_messages", (self.sent + self.received) * self.internal)
        if not len(self.automated):
            object.__setattr__(self, "automated", np.zeros(len(self.people), bool))

    @property
    def active(self) -> np.ndarray:
        """The staff who have enough mail to have a say in the groups, and are people."""
        return (self.staff_messages >= ENOUGH_MAIL) & ~self.automated

    @property
    def home(self) -> tuple[str, ...]:
        """The organisation's own domains; none where everyone was treated alike."""
        return tuple(self.info.get("home", ()))

    @property
    def membership_sd(self) -> np.ndarray:
        """People × groups. Every model that was written or loaded has them."""
        assert self.parameters.membership_sd is not None
        return self.parameters.membership_sd

    @property
    def has_ranker(self) -> bool:
        """Whether ``recommend`` and ``score`` have a trained ranker to answer with."""
        return bool(self.info["recipients"]) and "calibration" in self.tables()

    def tables(self) -> set[str]:
        return {name.split("/")[0] for name in self.info["files"]}

    def table(self, name: str) -> Location | None:
        """A folder of Parquet files beside ``people``, or None if this model has no such table.

        A retired table is only kept and copied, and is never offered.
        """
        is_offered = self.files(name) and name not in self.info["retired_tables"]
        return self.folder / name if is_offered else None

    def files(self, name: str) -> list[Location]:
        """The table's files, checked to be the ones that were written with this model."""
        sizes = self.info["files"]
        files = {self.folder / n: size for n, size in sizes.items() if n.startswith(f"{name}/")}
        with damage_reported(self.folder):
            for file, size in files.items():
                changed = f"{file} is missing or has changed, perhaps by a refit since loading"
                require(file.size() == size, changed)
        return list(files)

    def pair_counts(self, table: str = "pairs") -> Iterator[PairBatch]:
        """Batches of (sender index, recipient index, messages), read without Spark.

        In "conversations", "openings" and "unmarked", a message is shared among its recipients.
        """
        if self.table(table) is None:
            if table == "conversations":
                yield from conversations_from(self.pair_counts, self.sent)
            return
        for file in self.files(table):
            with damage_reported(file), parquet(file) as source:
                for batch in source.iter_batches(1 << 20):
                    senders, recipients, messages = (c.to_numpy() for c in batch.columns)
                    yield senders, recipients, messages

    def pair_matrix(self, keep: PairTest | None = None, table: str = "pairs") -> sparse.csr_array:
        return pair_matrix(self.pair_counts(table), len(self.people), keep)

    def pairs_by(
        self,
        row_of: np.ndarray,
        column_of: np.ndarray,
        shape: tuple[int, int],
        table: str = "pairs",
    ) -> sparse.csr_array:
        """A table summed by the sender's row and the recipient's column. -1 leaves one out."""
        total = sparse.csr_array(shape, dtype=np.int64)
        for senders, recipients, messages in self.pair_counts(table):
            rows, columns = row_of[senders], column_of[recipients]
            kept = (rows >= 0) & (columns >= 0)
            total = total + sparse.csr_array((messages[kept], (rows[kept], columns[kept])), shape)
        return total

    def people_table(self) -> pa.Table:
        parameters = self.parameters
        starts = np.arange(len(self.people) + 1, dtype=np.int32) * parameters.k
        columns = {
            "person": self.people,
            "membership": pa.ListArray.from_arrays(starts, parameters.membership.ravel()),
            "group": parameters.groups.astype(np.int32),
            "popularity": parameters.popularity,
            "sent": self.sent,
            "received": self.received,
            "sender_probability": self.sent / max(1, self.sent.sum()),
            "internal": self.internal,
            "staff_messages": self.staff_messages.astype(np.float64),
            "active": self.active,
            "automated": self.automated,
            "membership_sd": pa.ListArray.from_arrays(starts, self.membership_sd.ravel()),
        }
        return pa.table(columns)

    def copy_table(self, name: str, folder: Location) -> None:
        """Into another model's folder, if this model has such a table."""
        for file in self.files(name):
            (folder / name).make_folder()
            file.copy_to(folder / name / file.base)

    def copy_to(self, folder: Location) -> None:
        """Write this model into an empty folder."""
        for table in self.tables():
            self.copy_table(table, folder)
        write_model(replace(self, folder=folder))


def write_model(model: StoredModel) -> StoredModel:
    """Write ``people`` and ``model.json`` beside the tables that are in the folder already."""
    folder, parameters = model.folder, model.parameters
    if parameters.membership_sd is None:  # nothing was fitted: a simulation's truth
        errors = binomial_errors(parameters.membership, model.sent + model.received)
        parameters = replace(parameters, membership_sd=errors)
        model = replace(model, parameters=parameters, info=model.info | {"binomial_errors": True})
    sizes = {
        f"{table.base}/{file.base}": file.size()
        for table in folder.children()
        if table.is_folder()
        for file in parquet_files(table)
    }
    people = map(pa.table, model.people_table().to_batches(_PEOPLE_A_ROW_GROUP))
    write_tables(folder / "people", people, ONLY_FILE, use_dictionary=False)
    versions = {
        "tmmsb_spark": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    info = {
        "format_version": FORMAT_VERSION,
        "variant": parameters.variant,
        "k": parameters.k,
        "people": len(model.people),
        "messages": int(model.sent.sum()),
        **model.info,
        "versions": versions | model.info.get("versions", {}),
        "B": parameters.B.tolist(),
        "files": sizes,
    }
    info = with_defaults(info)
    (folder / "model.json").write_json(info)
    return replace(model, info=info)


def pair_table(pairs: PairBatch) -> pa.Table:
    """With the columns of ``PAIR_COLUMNS``."""
    senders, recipients, messages = pairs
    columns = {
        "sender_index": senders.astype(np.int32),
        "recipient_index": recipients.astype(np.int32),
        "messages": messages.astype(np.int64),
    }
    return pa.table(columns)


def read_model(path: str | Location) -> StoredModel:
    return read_whole(Location.of(path), MODEL.marker, _read_folder)


def stored_model(model: Any) -> StoredModel:
    """Of a path or a TMMSBModel, which this module cannot import."""
    if isinstance(model, str | os.PathLike):
        return read_model(os.fspath(model))
    if not hasattr(model, "_stored"):
        raise InputError(f"model must be a folder's path or a TMMSBModel, not {model!r}.")
    return model._stored


def _read_folder(folder: Location) -> StoredModel:
    info = _info_as_written(folder)
    with damage_reported(folder):
        files = parquet_files(folder / "people")
        require(files, "people/ holds no Parquet file")
        people = read_parquet(files)
        require(0 < len(people) == info["people"], "people/ has lost or gained rows")
        require(not any(column.null_count for column in people.columns), "people/ has empty cells")
        info, people = migrate(info, people)
        model = _checked_model(folder, info, people)
        require(all(isinstance(name, str) for name in model.home), "home is not a list of domains")
        aliases = info["aliases"]
        texts = [*aliases.get("people", {}).values(), *aliases.get("domains", {}).values()]
        require(all(isinstance(text, str) for text in texts), "an alias names no person")
        names = info["files"]
        require(all(map(_TABLE_FILE.fullmatch, names)), "a listed file is outside the folder")
        for table in model.tables():
            model.files(table)
    return model


def read_info(folder: Location) -> dict[str, Any]:
    """The content of model.json, in today's format."""
    info = _info_as_written(folder)
    with damage_reported(folder / "model.json"):
        return migrate_info(info)


def _info_as_written(folder: Location) -> dict[str, Any]:
    if not folder.exists():
        raise InputError(f"{folder}: no such model folder. Check the path, or run 'tmmsb fit'.")
    if not MODEL.matches(folder):
        nested = folder.is_folder() and MODEL.matches(folder / "model")
        advice = f"Did you mean {folder}/model?" if nested else "Name a folder that 'fit' wrote."
        raise InputError(f"{folder} is not a model folder: it has no model.json. {advice}")
    with damage_reported(folder / "model.json"):
        info = (folder / "model.json").read_json()
        version = info.get("format_version")
        require(isinstance(version, int) and version >= 1, "it has no format_version")
    check_not_newer(folder, version, FORMAT_VERSION)
    return info


def _checked_model(folder: Location, info: dict[str, Any], table: pa.Table) -> StoredModel:
    k, B = info["k"], np.array(info["B"], np.float64)
    require(info["variant"] in VARIANTS, f"the variant {info['variant']!r} is unknown")
    require(B.shape == (k, k) and np.all((B >= 0) & (B <= 1)), "B is not k × k probabilities")
    require(isinstance(info["converged"], bool), "converged is neither true nor false")
    membership = _by_group(table, "membership", k)
    whole = membership.min() >= 0 and np.allclose(membership.sum(axis=1), 1)
    require(whole, "a membership is not probabilities that sum to 1")
    popularity = table["popularity"].to_numpy().astype(np.float64)
    require(np.all(np.isfinite(popularity) & (popularity >= 0)), "a popularity is out of range")
    people = table["person"].cast(pa.string()).combine_chunks()
    require(pc.count_distinct(people).as_py() == len(people), "a person is listed twice")
    errors = _by_group(table, "membership_sd", k)
    require(np.all((errors >= 0) & (errors <= 1)), "a membership_sd is out of range")
    parameters = Parameters(info["variant"], B, membership, popularity, errors)
    sent, received = table["sent"].to_numpy(), table["received"].to_numpy()
    internal = table["internal"].cast(pa.bool_()).to_numpy()
    staff_messages = table["staff_messages"].cast(pa.float64()).to_numpy()
    automated = table["automated"].cast(pa.bool_()).to_numpy()
    model = StoredModel(folder, people, parameters, sent, received, info, internal, staff_messages)
    return replace(model, automated=automated)


def _by_group(table: pa.Table, column: str, k: int) -> np.ndarray:
    """A column of lists as a matrix, people × groups."""
    lengths = pc.list_value_length(table[column]).to_numpy()
    require(np.all(lengths == k), f"a {column} does not have {k} numbers")
    return pc.list_flatten(table[column]).to_numpy().reshape(-1, k)


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def damage_reported(place: Location) -> AbstractContextManager[None]:
    """Whatever fails while a model's folder or file is read becomes an InputError that names it."""
    fix = "Restore it, or fit it again."
    return as_input_error(f"{place}: the model is damaged", fix, *MALFORMED)
