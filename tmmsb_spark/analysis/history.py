"""A tracking as people read it: who was in which group when, under what names, and what changed."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from tmmsb_spark.analysis.changes import Change, Comparison
from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.analysis.names import GroupNames, labels_of, name_groups, read_group_names
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, read_model
from tmmsb_spark.workflows.tracking.folder import Tracked

_COVERED = 0.75  # of a window
_CHANGE_COLUMNS = pa.schema(
    {
        "kind": pa.string(),
        "group": pa.int32(),
        "other_group": pa.int32(),
        "people": pa.list_(pa.string()),
        **dict.fromkeys(["before", "after", "chance_low", "chance_high"], pa.int64()),
        "since": pa.string(),
    }
)


class History:
    """People are numbered as in the whole log."""

    def __init__(
        self, tracked: Tracked, directory: DirectoryOptions, group_names: GroupNames | None
    ) -> None:
        self.tracked, self.k = tracked, tracked.result.summary["options"]["k"]
        self._people = tracked.vocabulary.people
        self._active: dict[int, np.ndarray] = {}  # by window: the ids of the active staff
        everyone = self._pooled()
        groups = np.where(tracked.is_staff, everyone.parameters.groups, -1)
        self.comparison = Comparison(tracked.mail, groups, self.k, self._candidate_moves())
        self.changes = self.comparison.changes

        named = sorted({person for change in self.changes for person in change.people})
        labels = labels_of(everyone, read_directory(everyone, directory), named)
        self.labels = dict(zip(named, labels, strict=True))
        model, given = tracked.warm_start or self._fullest(), read_group_names(group_names, self.k)
        self.names = name_groups(model, read_directory(model, directory), given=given)

    def of_kind(self, *kinds: str) -> list[Change]:
        return [change for change in self.changes if change.kind in kinds]

    def flows(self) -> list[list[Change]]:
        """The moves between each two groups, the most common first."""
        flows = defaultdict(list)
        for move in self.of_kind("moved"):
            flows[move.groups].append(move)
        return sorted(flows.values(), key=len, reverse=True)

    def table(self) -> pa.Table:
        """The content of ``changes/``."""
        rows = [
            change._asdict() | {"people": [self._people[row].as_py() for row in change.people]}
            for change in self.changes
        ]
        return pa.Table.from_pylist(rows, _CHANGE_COLUMNS)

    def is_covered(self) -> np.ndarray:
        """By window. The log may begin or end inside one, and then has few active staff in it."""
        edges, log = self.tracked.calendar.seconds, self.tracked.vocabulary
        return np.diff(edges.clip(log.first_time, log.last_time)) >= _COVERED * np.diff(edges)

    def sizes(self) -> np.ndarray:
        """Groups × windows: the active staff. Only a clear move takes anyone to another group."""
        names, groups = self.tracked.calendar.names, self.comparison.ends[0].copy()
        sizes, moves = np.zeros((self.k, len(names)), np.int64), self.of_kind("moved")
        for window, ids in self._active.items():
            for move in moves:
                if move.since == names[window]:
                    groups[move.people] = move.other_group
            sizes[:, window] = np.bincount(groups[ids][groups[ids] >= 0], minlength=self.k)
        return sizes

    def _pooled(self) -> StoredModel:
        """Everyone, with the groups of the earlier windows, or of the later for a newcomer.

        A later model may use a group for other people, where two have merged or one has split.
        """
        tracked, people = self.tracked, len(self._people)
        mass = np.full((people, self.k), 1e-9)
        sent, received = np.zeros((2, people), np.int64)
        earlier = tracked.mail.staff_messages @ ~tracked.mail.slices.is_after
        for name in tracked.result.summary["models"]:
            window, model = tracked.calendar.names.index(name), read_model(tracked.models / name)
            ids = person_ids(model.people, self._people)
            is_heard = self._is_before(window) | (earlier[ids] < ENOUGH_MAIL)
            weights = model.staff_messages * is_heard
            mass[ids] += weights[:, None] * model.parameters.membership
            sent[ids] += model.sent
            received[ids] += model.received
            self._active[window] = ids[model.active]
        membership, last = mass / mass.sum(axis=1, keepdims=True), model.parameters
        parameters = Parameters(last.variant, last.B, membership, np.ones(people))
        folder = Location.of(tracked.result.folder)
        return StoredModel(
            folder, self._people, parameters, sent, received, model.info, tracked.is_staff
        )

    def _candidate_moves(self) -> pd.DataFrame:
        moves, calendar = self.tracked.result.moves, self.tracked.calendar
        people = person_ids(pa.array(moves["person"], pa.string()), self._people)
        starts = moves["since"].map(dict(zip(calendar.names, calendar.seconds, strict=False)))
        return moves.assign(person=people, start=starts.astype(float))

    def _fullest(self) -> StoredModel:
        """Of the earlier windows, the model with the most active staff."""
        window = max(self._active, key=lambda own: (self._is_before(own), len(self._active[own])))
        return read_model(self.tracked.models / self.tracked.calendar.names[window])

    def _is_before(self, window: int) -> bool:
        return self.tracked.calendar.seconds[window] < self.tracked.mail.slices.split
