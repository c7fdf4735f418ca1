"""The folder that ``nightly`` keeps. docs/nightly.md describes it. No Spark.

Runs take turns under one lock. A night counts as finished once ``current.json`` names it, and all
that comes before can be done twice, so a killed night is simply run again.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any

from tmmsb_spark.errors import InputError, UnknownFileSystem, as_input_error
from tmmsb_spark.people.pseudonyms import check_key_id
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.storage import atomic
from tmmsb_spark.storage.atomic import Lock, locked
from tmmsb_spark.storage.cluster import is_temporary, on_default_file_system
from tmmsb_spark.storage.files import TABLE_PREFIX, Location, in_threads, scheme_of
from tmmsb_spark.storage.formats import MALFORMED, check_not_newer
from tmmsb_spark.storage.layouts import CHECKPOINTS
from tmmsb_spark.storage.migrations import STORE_FORMAT, migrate_store
from tmmsb_spark.storage.model_folder import MODEL, read_info, require
from tmmsb_spark.storage.output import Output, OutputKind, holds

MAIL = OutputKind("a folder of stored mail", "_ingest.json")
SCORES = OutputKind("a day of scores", "_score.json")
_FOLDERS = "mail", "scores", "models", "runs"
NO_MAIL = {"messages": 0, "recipients": 0}
_NONE_REMOVED = {"before": str(date.min), "size": NO_MAIL}
# Of a log's counters. Their examples and notes name files, and so subjects and mailboxes' owners.
_NAMELESS_COUNTS = (
    "rows_read",
    "messages_kept",
    "messages_new",
    "rows_merged",
    "dropped",
    "messages_without_time",
    "recipients_removed",
    "ids_rewritten",
    "replies",
    "replies_known_from",
    "files_read",
    "files_skipped",
    "pseudonym_key_id",
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Current:
    model: str  # a path within the store
    day: date  # the newest finished night, whose model this is unless it was quiet or rolled back


@dataclass(frozen=True)
class Series:
    """The entries of one folder that are named by a day, as ``pattern`` spells it."""

    folder: Location
    pattern: str
    marker: str = ""  # the file that is written last into an entry, if that is a folder

    def __getitem__(self, day: date) -> Location:
        return self.folder / day.strftime(self.pattern)

    def days(self) -> list[date]:
        found = []
        for child in self.folder.children():
            with suppress(ValueError):  # someone's own file
                day = datetime.strptime(child.base, self.pattern).date()
                if self[day].base == child.base:
                    found.append(day)
        return found

    def markers(self) -> dict[date, dict[str, Any] | None]:
        """What the marker says in each entry that has one; None if it is truncated."""
        files = {day: self[day] / self.marker for day in self.days()}
        found = zip(files, in_threads(_read, files.values()), strict=True)
        return {day: marker for day, marker in found if marker or files[day].exists()}


class Store:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.mail = Series(location / "mail", "date=%Y-%m-%d", MAIL.marker)
        self.months = Series(location / "mail", "date=%Y-%m", MAIL.marker)
        self.scores = Series(location / "scores", "date=%Y-%m-%d", SCORES.marker)
        self.models = Series(location / "models", "%Y-%m-%d", MODEL.marker)
        self.runs = Series(location / "runs", "%Y-%m-%d.json")
        self.opening_model = location / "opening-model"  # lasts only through the first night
        self.incoming = location / ".incoming"
        self._lock: Lock | None = None

    @classmethod
    def at(cls, name: str) -> "Store":
        """On a cluster, a plain path for a new store means what it does to Spark."""
        if is_temporary():  # whatever is on this machine's own disk goes with the job
            return cls(Location.to_write(name))
        existing = Location.of(name)
        if scheme_of(name) or existing.exists():
            return cls(existing)
        return cls(Location.to_write(on_default_file_system(name) or name))

    def check_place(self, inputs: list[str]) -> None:
        """Refuse a folder that holds something else, or that would be read as input."""
        if self.location.exists() and not self.location.is_folder():
            raise InputError(f"{self.location} is a file. Give --store a folder.")
        taken = [name for name in (*_FOLDERS, "current.json") if (self.location / name).exists()]
        if taken and not atomic.current(self.location / "_nightly.json").exists():
            raise InputError(
                f"{self.location} holds {taken[0]}, but is not a store that 'nightly' made. "
                "Choose another --store."
            )
        for name in inputs:
            overlaps = any(holds(self.location / folder, name) for folder in _FOLDERS)
            if not name.startswith(TABLE_PREFIX):
                with suppress(UnknownFileSystem):
                    overlaps |= holds(Location.of(name), self.location.uri)
            if overlaps:
                raise InputError(f"the input {name} overlaps the store. Choose another --store.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait for any other run, then clear up after a killed one."""
        with locked(self.location / ".lock") as self._lock:
            for folder in self.location, *(self.location / name for name in _FOLDERS):
                atomic.recover(folder)
            for leftover in self.incoming.extensions():
                leftover.delete()
            self._restore_pointer()
            yield

    def check_lock(self) -> None:
        """Before each change: a run that stalled for minutes may have lost its lock."""
        assert self._lock is not None
        self._lock.check()

    def output(self, target: Location, kind: OutputKind) -> Output:
        """It replaces ``target`` only if this run still holds the lock by then."""
        return Output(target, kind, overwrite=True, check=self.check_lock, in_store=True)

    def discard(self, entry: Location, kind: OutputKind | None) -> None:
        """A folder of this kind, or a file. What others saved in the folder stays."""
        self.check_lock()
        if kind is None:
            entry.delete()
            return
        (entry / kind.marker).delete()  # first, so that half is not taken for the whole
        kind.layout.remove(entry)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What ``_nightly.json`` says. Only the run that holds the lock changes it."""
        settings = _read(atomic.current(self.location / "_nightly.json")) or {}
        if settings:
            check_not_newer(self.location, settings["format_version"], STORE_FORMAT)
        return settings

    @property
    def first_day(self) -> date | None:
        """The first night. Earlier mail is history: it is stored and fitted, and never scored."""
        return date.fromisoformat(self.settings["first_day"]) if self.settings else None

    def check_settings(self, timezone: str, key_id: str | None) -> None:
        if not self.settings:
            if self.runs.days():
                raise InputError(f"{self.location / '_nightly.json'} is damaged. Restore it.")
            return
        if (zone := self.settings["timezone"]) != timezone:
            raise InputError(
                f"{self.location} divides its days in the zone {zone}, not {timezone}. "
                f"Pass --timezone {zone}, or start another store."
            )
        check_key_id(self.location, self.settings["pseudonym_key_id"], key_id)

    def begin(self, first_day: date, timezone: str, key_id: str | None) -> None:
        self._update_settings(
            format_version=STORE_FORMAT,
            first_day=str(first_day),
            timezone=timezone,
            pseudonym_key_id=key_id,
        )

    def migrate(self) -> None:
        """Before anything is written that an earlier release would misread."""
        if self.settings and self.settings["format_version"] < STORE_FORMAT:
            self.check_lock()
            self._update_settings(**migrate_store(self.location))

    def current(self) -> Current | None:
        file = self.location / "current.json"
        pointer = _read(file)
        if pointer is None:
            return None
        with as_input_error(f"{file} is damaged", "Fix it with --roll-back DATE.", *MALFORMED):
            model = pointer["model"]
            require(re.fullmatch(r"models/\d{4}-\d\d-\d\d", model), "its model is not models/DATE")
            # Whoever points it at another model by hand may leave the day out.
            day = date.fromisoformat(pointer["day"]) if "day" in pointer else max(self.runs.days())
        return Current(model, day)

    def _restore_pointer(self) -> None:
        """It is written last, so if it is truncated, the newest record's night is whole."""
        file = self.location / "current.json"
        if not file.exists() or _read(file) is not None:
            return
        for day in reversed(self.runs.days()):
            if (record := self.record(day)) and record["model"]:
                logger.warning(f"{file} was not whole. It now names {record['model']}.")
                self.set_current(record["model"], day)
                return

    def set_current(self, model: str, day: date) -> Current:
        self.write(self.location / "current.json", {"model": model, "day": str(day)})
        return Current(model, day)

    def record(self, day: date) -> dict[str, Any] | None:
        return _read(self.runs[day])

    def inputs_seen(self) -> dict[str, str]:
        """By day, a digest of the input and the stored mail when the two were last compared."""
        return _read(self.location / "_input.json") or {}

    def set_inputs_seen(self, digests: dict[str, str]) -> None:
        if digests != self.inputs_seen():
            self.write(self.location / "_input.json", digests)

    def reading(self) -> dict[str, Any]:
        """How the mail was read. Empty until a night has recorded it."""
        return _read(self.location / "_reading.json") or {}

    def set_reading(self, record: dict[str, Any]) -> None:
        if record != self.reading():
            self.write(self.location / "_reading.json", record)

    @property
    def retained_from(self) -> date:
        """Retention has taken all earlier days out of the store."""
        return date.fromisoformat(self.settings.get("removed", _NONE_REMOVED)["before"])

    @property
    def removed(self) -> dict[str, int]:
        """The size of the mail of those days."""
        return self.settings.get("removed", _NONE_REMOVED)["size"]

    def note_removal(self, before: date, leaving: dict[str, int]) -> None:
        size = summed(self.removed, leaving)
        self._update_settings(removed={"before": str(before), "size": size})

    def holds_removed_mail(self, model_info: dict[str, Any]) -> bool:
        zone = zone_named(self.settings["timezone"])
        first_time = datetime.fromisoformat(model_info["first_time"])
        return first_time.astimezone(zone).date() < self.retained_from

    def delete_removed_days(self) -> None:
        """``note_removal`` has decided which, so that any later run can finish this."""
        if self.retained_from == date.min:
            return
        for series, kind in (self.mail, MAIL), (self.scores, SCORES), (self.runs, None):
            for day in series.days():
                if day < self.retained_from:
                    self.discard(series[day], kind)
        for month in self.months.days():  # one with a marker still holds retained days
            if month < self.retained_from and not MAIL.matches(self.months[month]):
                self.discard(self.months[month], MAIL)
        seen = self.inputs_seen()
        self.set_inputs_seen({day: seen[day] for day in seen if day >= str(self.retained_from)})

    def forget_removed_people(self) -> None:
        """Take out of the remaining records whatever may name someone whose mail is gone."""
        if self.retained_from == date.min:
            return
        for day in self.runs.days():
            record = self.record(day) or {}
            if (counts := record.get("input")) and counts != without_names(counts):
                self.write(self.runs[day], record | {"input": without_names(counts)})
        if reading := self.reading():
            first = str(self.retained_from)
            hidden = {name: last for name, last in reading["hidden"].items() if last >= first}
            self.set_reading(reading | {"hidden": hidden})

    def whole_models(self) -> list[date]:
        return [day for day in self.models.days() if MODEL.matches(self.models[day])]

    def prune(self, keep: int, current: Current) -> None:
        """Keep the current model, and the newest ``keep`` that hold only retained mail."""
        newest = [day for day in self.whole_models() if day <= current.day][-keep:]
        if self.retained_from > date.min:
            newest = [d for d in newest if not self.holds_removed_mail(read_info(self.models[d]))]
        for day in self.models.days():
            if day not in newest and model_path(day) != current.model:
                self.discard(self.models[day], MODEL)
        checkpoints = Series(self.models.folder, ".%Y-%m-%d.tmmsb-checkpoint")
        for day in checkpoints.days():
            if day <= current.day:
                CHECKPOINTS.remove(checkpoints[day])
        MODEL.layout.remove(self.opening_model)

    def roll_back(self, day: date) -> None:
        """Make that night's model the current one, from which the next night continues."""
        if not self.settings:
            raise InputError(f"{self.location} is not a store that 'nightly' made. Check --store.")
        with self.locked():
            kept, nights = self.whole_models(), self.runs.days()
            if day not in kept or day not in nights:
                raise InputError(
                    f"{self.location} has no model of {day}. It has: {', '.join(map(str, kept))}."
                )
            self.set_current(model_path(day), max(nights))

    def write(self, file: Location, value: dict[str, Any]) -> None:
        with atomic.replacement(file, "", self.check_lock) as staged:
            staged.write_json(value)

    def _update_settings(self, **entries: Any) -> None:
        self.settings.update(entries)
        self.write(self.location / "_nightly.json", self.settings)


def model_path(day: date) -> str:
    return f"models/{day}"


def without_names(counts: dict[str, Any]) -> dict[str, Any]:
    """What a store may keep of ``Log.counts``."""
    return {name: value for name, value in counts.items() if name in _NAMELESS_COUNTS}


def summed(*sizes: dict[str, int]) -> dict[str, int]:
    """The size of several parts of the mail together."""
    return {name: sum(size[name] for size in sizes) for name in NO_MAIL}


def _read(file: Location) -> dict[str, Any] | None:
    """None if it is missing or truncated, as a kill in mid-write leaves it on Azure's storage."""
    try:
        value = file.read_json() if file.exists() else None
    except ValueError:
        return None
    if not isinstance(value, dict | None):
        raise InputError(f"{file} is damaged: it is not a JSON object. Restore it.")
    return value
