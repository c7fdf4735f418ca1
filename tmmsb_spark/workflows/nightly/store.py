"""The folder that ``nightly`` keeps. docs/nightly.md describes it. No Spark.

Runs take turns under one lock. A night counts as finished once ``current.json`` names it, and all
that comes before can be done twice, so a killed night is simply run again.
"""

import logging
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

from tmmsb_spark.errors import InputError, UnknownFileSystem
from tmmsb_spark.logs.options import zone_named
from tmmsb_spark.pseudonyms import check_key_id
from tmmsb_spark.storage import swap
from tmmsb_spark.storage.claims import Claim, sole_claim
from tmmsb_spark.storage.cluster import on_default_file_system
from tmmsb_spark.storage.files import TABLE_PREFIX, Location, scheme_of
from tmmsb_spark.storage.formats import check_not_newer, parquet_files
from tmmsb_spark.storage.model_folder import MODEL, read_info
from tmmsb_spark.storage.output import OutputKind, holds

FORMAT_VERSION = 1
MAIL = OutputKind("a day of stored mail", "_ingest.json")
SCORES = OutputKind("a day of scores", "_score.json")
_FOLDERS = "mail", "scores", "models", "runs"
NO_MAIL = {"messages": 0, "recipients": 0}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Current:
    model: str  # a path within the store
    day: date  # the newest finished night, whose model this is unless it was quiet or rolled back


@dataclass(frozen=True)
class Removed:
    """What retention has taken out of the store: all that is ``before`` a day."""

    before: date
    size: dict[str, int]


class Store:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.opening_model = location / "opening-model"  # lasts only through the first night
        self.incoming = location / ".incoming"
        self._lock: Claim | None = None

    @classmethod
    def at(cls, name: str) -> "Store":
        """On a cluster, a plain path for a new store means what it does to Spark."""
        existing = Location.of(name)
        if scheme_of(name) or existing.exists():
            return cls(existing)
        return cls(Location.to_write(on_default_file_system(name) or name))

    def mail(self, day: date) -> Location:
        return self.location / "mail" / f"date={day}"

    def scores(self, day: date) -> Location:
        return self.location / "scores" / f"date={day}"

    def compact(self, month: date) -> Location:
        return self.location / "compact" / f"month={month:%Y-%m}"

    def model(self, day: date) -> Location:
        return self.location / model_path(day)

    def check_place(self, inputs: list[str]) -> None:
        """Refuse a folder that holds something else, or that would be read as input."""
        if self.location.exists() and not self.location.is_folder():
            raise InputError(f"{self.location} is a file. Give --store a folder.")
        taken = [name for name in (*_FOLDERS, "current.json") if (self.location / name).exists()]
        if taken and not swap.current(self.location / "_nightly.json").exists():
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
        with sole_claim(self.location / ".lock") as self._lock:
            for folder in self.location, *(self.location / name for name in _FOLDERS):
                swap.recover(folder)
            for leftover in self.incoming.extensions():
                leftover.delete()
            self._mend_pointer()
            yield

    def check_lock(self) -> None:
        """Before each change: a run that stalled for minutes may have lost its turn."""
        assert self._lock is not None
        self._lock.check()

    def first_day(self) -> date | None:
        """The first night. Earlier mail is history: it is stored and fitted, and never scored."""
        settings = self._settings()
        return date.fromisoformat(settings["first_day"]) if settings else None

    def check_settings(self, timezone: str, key_id: str | None) -> None:
        settings = self._settings()
        if settings is None:
            if self.nights():
                raise InputError(f"{self.location / '_nightly.json'} is damaged. Restore it.")
            return
        if settings["timezone"] != timezone:
            raise InputError(
                f"{self.location} divides its days in the zone {settings['timezone']}, not "
                f"{timezone}. Pass --timezone {settings['timezone']}, or start another store."
            )
        check_key_id(self.location, settings["pseudonym_key_id"], key_id)

    def begin(self, first_day: date, timezone: str, key_id: str | None) -> None:
        settings = {
            "format_version": FORMAT_VERSION,
            "first_day": str(first_day),
            "timezone": timezone,
            "pseudonym_key_id": key_id,
        }
        self._write(self.location / "_nightly.json", (self._settings() or {}) | settings)

    def current(self) -> Current | None:
        file = self.location / "current.json"
        pointer = _read(file)
        if pointer is None:
            return None
        try:
            if not re.fullmatch(r"models/\d{4}-\d\d-\d\d", pointer["model"]):
                raise ValueError("its model is not models/DATE")
            # Whoever points it at another model by hand may leave the day out.
            day = date.fromisoformat(pointer["day"]) if "day" in pointer else max(self.nights())
            return Current(pointer["model"], day)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{file} is damaged ({error}). Mend it with --roll-back DATE."
            ) from None

    def _mend_pointer(self) -> None:
        """The pointer is written last, so if it is cut, the newest record's night is whole."""
        file = self.location / "current.json"
        if not file.exists() or _read(file) is not None:
            return
        for day in reversed(self.nights()):
            if (record := self.record(day)) and record["model"]:
                logger.warning(f"{file} was not whole. It now names {record['model']}.")
                self.set_current(Current(record["model"], day))
                return

    def set_current(self, current: Current) -> None:
        self._write(
            self.location / "current.json", {"model": current.model, "day": str(current.day)}
        )

    def nights(self) -> list[date]:
        return _days_in(self.location / "runs", r"(.*)\.json")

    def record(self, day: date) -> dict[str, Any] | None:
        return _read(self.location / "runs" / f"{day}.json")

    def write_record(self, day: date, record: dict[str, Any]) -> None:
        self._write(self.location / "runs" / f"{day}.json", record)

    def markers(self, folder: str, kind: OutputKind) -> dict[date, dict[str, Any] | None]:
        """What the marker of each day in ``mail`` or ``scores`` says; None if it is cut."""
        days = _days_in(self.location / folder, "date=(.*)")
        files = [self.location / folder / f"date={day}" / kind.marker for day in days]
        with ThreadPoolExecutor(16) as pool:  # on a store, most of the time is spent waiting
            found = zip(days, files, pool.map(_read, files), strict=True)
            return {day: marker for day, file, marker in found if marker or file.exists()}

    def put(self, part: Location, target: Location, marker: dict[str, Any]) -> None:
        """Make a folder of mail where no whole one is. A swap would list thousands of days."""
        self.check_lock()
        target.delete()  # what a killed run left
        if target.renames_folders:
            (part / MAIL.marker).write_json(marker)
            part.sync()
            target.parent.make_folder()
            part.move_to(target)
            target.parent.sync(deep=False)
        else:
            target.make_folder()
            move_mail(part, target, marker)

    def compact_months(self) -> dict[date, dict[str, Any] | None]:
        """The first day of each month that has a compact copy, and the size of its mail."""
        named = (folder.base for folder in (self.location / "compact").children())
        months = _dates(f"{name.removeprefix('month=')}-01" for name in named)
        return {month: _read(self.compact(month) / MAIL.marker) for month in months}

    def discard(self, folder: Location, kind: OutputKind) -> None:
        self.check_lock()
        (folder / kind.marker).delete()  # first, so that half a folder is not taken for a whole
        folder.delete()

    def inputs_seen(self) -> dict[str, str]:
        """By day, a digest of the input and the stored mail when the two were last compared."""
        return _read(self.location / "_input.json") or {}

    def set_inputs_seen(self, digests: dict[str, str]) -> None:
        if digests != self.inputs_seen():
            self._write(self.location / "_input.json", digests)

    def removed(self) -> Removed:
        noted = (self._settings() or {}).get("removed", {"before": str(date.min), "size": NO_MAIL})
        return Removed(date.fromisoformat(noted["before"]), noted["size"])

    def set_removed(self, removed: Removed) -> None:
        noted = {"before": str(removed.before), "size": removed.size}
        self._write(self.location / "_nightly.json", (self._settings() or {}) | {"removed": noted})

    def holds_removed_mail(self, model_info: dict[str, Any]) -> bool:
        zone = zone_named((self._settings() or {})["timezone"])
        first_time = datetime.fromisoformat(model_info["first_time"])
        return first_time.astimezone(zone).date() < self.removed().before

    def delete_removed_days(self) -> None:
        """``set_removed`` has decided which, so that any later run can finish this."""
        before = self.removed().before
        if before == date.min:
            return
        for name, kind in ("mail", MAIL), ("scores", SCORES):
            for day in _days_in(self.location / name, "date=(.*)"):
                if day < before:
                    self.discard(self.location / name / f"date={day}", kind)
        for day in self.nights():
            if day < before:
                (self.location / "runs" / f"{day}.json").delete()
        seen = self.inputs_seen()
        self.set_inputs_seen({day: seen[day] for day in seen if day >= str(before)})

    def models(self) -> list[date]:
        days = _days_in(self.location / "models", "(.*)")
        return [day for day in days if MODEL.matches(self.model(day))]

    def prune(self, keep: int, current: Current) -> None:
        """Keep the current model, and the newest ``keep`` that hold only retained mail."""
        newest = [day for day in self.models() if day <= current.day][-keep:]
        if self.removed().before > date.min:
            newest = [d for d in newest if not self.holds_removed_mail(read_info(self.model(d)))]
        kept = {*map(model_path, newest), current.model}
        for day in _days_in(self.location / "models", "(.*)"):
            if model_path(day) not in kept:
                self.discard(self.model(day), MODEL)
        for day in _days_in(self.location / "models", r"\.(.*)\.tmmsb-checkpoint"):
            if day <= current.day:
                swap.sibling(self.model(day), "checkpoint").delete()
        self.opening_model.delete()

    def roll_back(self, day: date) -> None:
        """Make that night's model the current one, from which the next night continues."""
        if self._settings() is None:
            raise InputError(f"{self.location} is not a store that 'nightly' made. Check --store.")
        with self.locked():
            kept, nights = self.models(), self.nights()
            if day not in kept or day not in nights:
                raise InputError(
                    f"{self.location} has no model of {day}. It has: {', '.join(map(str, kept))}."
                )
            self.set_current(Current(model_path(day), max(nights)))

    def _settings(self) -> dict[str, Any] | None:
        settings = _read(swap.current(self.location / "_nightly.json"))
        if settings is not None:
            check_not_newer(self.location, settings["format_version"], FORMAT_VERSION)
        return settings

    def _write(self, file: Location, value: dict[str, Any]) -> None:
        with swap.replacement(file, "", self.check_lock) as staged:
            staged.write_json(value)


def model_path(day: date) -> str:
    return f"models/{day}"


def month_of(day: date) -> date:
    return day.replace(day=1)


def end_of_month(day: date) -> date:
    return month_of(month_of(day) + timedelta(days=31)) - timedelta(days=1)


def move_mail(part: Location, folder: Location, marker: dict[str, Any]) -> None:
    """The marker comes last."""
    for file in parquet_files(part):
        file.move_to(folder / file.base)
    (folder / MAIL.marker).write_json(marker)


def _days_in(folder: Location, pattern: str) -> list[date]:
    matches = (re.fullmatch(pattern, child.base) for child in folder.children())
    return _dates(named[1] for named in matches if named)


def _dates(texts: Iterable[str]) -> list[date]:
    days = []
    for text in texts:
        with suppress(ValueError):  # someone's own file
            day = date.fromisoformat(text)
            days += [day] if str(day) == text else []
    return days


def _read(file: Location) -> dict[str, Any] | None:
    """None if it is missing or cut. On Azure's storage, a kill in mid-write leaves it empty."""
    try:
        value = file.read_json() if file.exists() else None
    except ValueError:
        return None
    if not isinstance(value, dict | None):
        raise InputError(f"{file} is damaged: it is not a JSON object. Restore it.")
    return value
