"""The output folder of tracking, with its tables of moves. docs/tracking.md has the format."""

import os
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tmmsb_spark.engine.vocabulary import Vocabulary
from tmmsb_spark.errors import InputError, as_input_error
from tmmsb_spark.storage.atomic import read_whole
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import (
    MALFORMED,
    ONLY_FILE,
    check_not_newer,
    read_arrays,
    read_parquet,
    write_arrays,
    write_tables,
)
from tmmsb_spark.storage.migrations import TRACKING_VERSION, migrate_tracking
from tmmsb_spark.storage.model_folder import StoredModel, require
from tmmsb_spark.storage.output import OutputKind
from tmmsb_spark.workflows.tracking.chain import Carried, MoveCounts, Moves
from tmmsb_spark.workflows.tracking.windows import Calendar, SlicedMail

TRACKING = OutputKind("the output of track", "track.json")
PAGE = OutputKind("the page of track", "tmmsb-spark track", is_file=True)
TABLES = "windows", "moves", "groups", "traffic"


@dataclass(frozen=True)
class Tracking:
    """The result of ``track``: its tables, ``track.json`` and the folder that holds them.

    Attributes
    ----------
    folder, summary
        Where it is stored, and the content of ``track.json``.
    windows, moves, groups, traffic
        pandas tables, with the columns of the folders of those names.
    changes
        What the page states, as a pandas table. None if there was too little time to compare.

    Examples
    --------
    >>> from tmmsb_spark import Tracking, track
    >>> _ = track(messages.where("month(timestamp) = 3"), "tracked", k=6, restarts=1)
    >>> stored = Tracking.load("tracked")
    >>> stored.windows.window.tolist(), len(stored.moves)
    (['2024-03'], 0)
    """

    folder: str
    summary: dict[str, Any]
    windows: pd.DataFrame
    moves: pd.DataFrame
    groups: pd.DataFrame
    traffic: pd.DataFrame
    changes: pd.DataFrame | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Tracking":
        """Read the folder that ``track`` wrote."""
        return read_whole(Location.of(path), TRACKING.marker, cls._read)

    @classmethod
    def _read(cls, folder: Location) -> "Tracking":
        summary, tables = read_summary(folder), {}
        for name in [*TABLES, "changes"] if summary["compared"] else TABLES:
            with as_input_error(f"{folder}: {name}/ is damaged", "Run track again.", *MALFORMED):
                tables[name] = read_parquet([folder / name / ONLY_FILE]).to_pandas()
        return cls(str(folder), summary, **tables)

    def model_path(self, window: str) -> str:
        """The window's model folder, for ``TMMSBModel.load`` and the jobs' ``--model``."""
        if window not in self.summary["models"]:
            raise InputError(
                f"{self.folder} has no model for {window!r}. Choose a window that has messages."
            )
        return f"{self.folder}/models/{window}"


@dataclass(frozen=True)
class WindowState:
    """What a later run needs of a window besides its model. Rows are the model's people."""

    carried: Carried
    moves: Moves
    traffic: np.ndarray  # deliveries, by the group of the sender and that of the recipient


@dataclass(frozen=True)
class Tracked:
    """All that a run has found, before its folder is published."""

    result: Tracking
    calendar: Calendar
    vocabulary: Vocabulary  # of the whole log
    is_staff: np.ndarray  # and not automated
    models: Location
    mail: SlicedMail
    warm_start: StoredModel | None


class Described(NamedTuple):
    changes: pa.Table
    files: dict[str, bytes]  # the page and the plots, by name


def check_version(folder: Location) -> None:
    """A later release's folder would otherwise be taken for another program's."""
    try:
        version = int((folder / TRACKING.marker).read_json()["format_version"])
    except MALFORMED:  # no such file, or not one of ours
        return
    check_not_newer(folder, version, TRACKING_VERSION)


def read_summary(folder: Location) -> dict[str, Any]:
    if not TRACKING.matches(folder):
        raise InputError(f"{folder} has no track.json. Name a folder that 'track' wrote.")
    error, fix = f"{folder}: track.json is damaged", "Run track again with --overwrite."
    with as_input_error(error, fix, *MALFORMED):
        summary = (folder / TRACKING.marker).read_json()
        check_not_newer(folder, summary["format_version"], TRACKING_VERSION)
        for key in "options", "models":
            require(isinstance(summary[key], dict), f"{key} is not an object")
        return migrate_tracking(summary)


def write_results(folder: Location, summary: dict[str, Any], tables: dict[str, pa.Table]) -> None:
    for name, table in tables.items():
        write_tables(folder / name, [table], ONLY_FILE)
    (folder / TRACKING.marker).write_json(summary)


def write_state(folder: Location, name: str, state: WindowState) -> None:
    arrays = vars(state.carried) | {"traffic": state.traffic}
    del arrays["evidence"]
    for part, values in ("evidence", state.carried.evidence), ("moves", state.moves):
        arrays |= {f"{part}.{key}": value for key, value in values._asdict().items()}
    (folder / "state").make_folder()
    write_arrays(folder / "state" / f"{name}.npz", arrays)


def read_state(folder: Location, name: str) -> WindowState:
    file = folder / "state" / f"{name}.npz"
    with as_input_error(f"{file} is missing or damaged", "Run track again.", *MALFORMED):
        arrays = read_arrays(file)
        evidence = MoveCounts(*(arrays[f"evidence.{key}"] for key in MoveCounts._fields))
        moves = Moves(*(arrays[f"moves.{key}"] for key in Moves._fields))
        numbers = float(arrays["alpha"]), float(arrays["dispersion"])
        carried = Carried(arrays["counts"], evidence, arrays["B"], arrays["exposure"], *numbers)
        return WindowState(carried, moves, arrays["traffic"])


class WindowTables:
    """Takes the windows that have messages, in order. ``ids`` are positions in the whole log."""

    def __init__(self, calendar: Calendar, people: int, k: int) -> None:
        self.calendar, self.k = calendar, k
        self.seen, self.present = np.zeros((2, people), bool)
        windows = len(calendar.names)
        self.by_window: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(windows, np.int64))
        self.by_group: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((windows, k), np.int64))
        self.moves: list[pa.Table] = []
        self.traffic: list[pa.Table] = []

    def add(self, window: int, ids: np.ndarray, model: StoredModel, state: WindowState) -> None:
        moves, groups, names = state.moves, model.parameters.groups, self.calendar.names
        for column, count in {
            "messages": model.sent.sum(),
            "people": len(ids),
            "newcomers": (~self.seen[ids]).sum(),
            "returned": (self.seen[ids] & ~self.present[ids]).sum(),
            "absent": self.present.sum() - self.present[ids].sum(),
            "moves": len(moves.rows),
        }.items():
            self.by_window[column][window] = count
        self.present[:] = False
        self.seen[ids] = self.present[ids] = True
        for column, (group, weights) in {
            "people": (groups, None),
            "sent": (groups, model.sent),
            "received": (groups, model.received),
            "moved_in": (moves.to_group, None),
            "moved_out": (moves.from_group, None),
        }.items():
            self.by_group[column][window] = np.bincount(group, weights, self.k)
        who_moved = {
            "window": pa.repeat(names[window], len(moves.rows)),
            "person": model.people.take(moves.rows),
            "from_group": moves.from_group.astype(np.int32),
            "to_group": moves.to_group.astype(np.int32),
            "since": pa.array(names).take(moves.since),
            "z_score": moves.z_score,
        }
        self.moves.append(pa.table(who_moved))
        sending, receiving = np.array(np.nonzero(state.traffic), np.int32)
        traffic = {
            "window": pa.repeat(names[window], len(sending)),
            "from_group": sending,
            "to_group": receiving,
            "received": state.traffic[sending, receiving],
        }
        self.traffic.append(pa.table(traffic))

    def tables(self) -> dict[str, pa.Table]:
        names, edges = self.calendar.names, self.calendar.edges.tz_convert("UTC").as_unit("us")
        windows = {"window": names, "start": edges[:-1], "end": edges[1:], **self.by_window}
        groups = {
            "window": np.repeat(names, self.k),
            "group": np.tile(np.arange(self.k, dtype=np.int32), len(names)),
            **{column: counts.ravel() for column, counts in self.by_group.items()},
        }
        return {
            "windows": pa.table(windows),
            "moves": pa.concat_tables(self.moves),
            "groups": pa.table(groups),
            "traffic": pa.concat_tables(self.traffic),
        }
