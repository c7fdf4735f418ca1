"""From each window's model to the tables of who moved and how the groups changed."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.tracking.folder import WindowState
from tmmsb_spark.tracking.windows import Calendar


class Changes:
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
