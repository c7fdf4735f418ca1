"""Go through the windows in order: keep those that an earlier run has right, fit the rest."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from functools import partial
from typing import Any

import numpy as np

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.backends import backend_for
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.errors import InputError, check_choice
from tmmsb_spark.inference.options import check_memberships
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.people.pseudonyms import key_id_of
from tmmsb_spark.readers.options import instant, zone_named
from tmmsb_spark.storage.atomic import current
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.migrations import TRACKING_VERSION
from tmmsb_spark.storage.model_folder import MODEL, StoredModel, read_info, read_model
from tmmsb_spark.storage.output import Output
from tmmsb_spark.version import __version__, source_digest
from tmmsb_spark.workflows.fit import (
    Fit,
    FitPlan,
    examined,
    fit_groups,
    select_k_of,
    with_outsiders,
)
from tmmsb_spark.workflows.model_building import train_and_save
from tmmsb_spark.workflows.splits import WindowedLog, WindowTotals
from tmmsb_spark.workflows.staff import Home, StaffMail, Unmasked, count_among, staff_for
from tmmsb_spark.workflows.tracking.chain import Carried, Moves, fit_window
from tmmsb_spark.workflows.tracking.folder import (
    PAGE,
    TRACKING,
    Described,
    Tracked,
    Tracking,
    WindowState,
    WindowTables,
    check_version,
    read_state,
    read_summary,
    write_results,
    write_state,
)
from tmmsb_spark.workflows.tracking.slicing import sliced_mail
from tmmsb_spark.workflows.tracking.windows import PERIODS, Calendar, opening_length

logger = logging.getLogger(__name__)

_OPENING = "opening"  # the name of its state


@dataclass(frozen=True)
class TrackOptions:
    plan: FitPlan  # without a k or a home, those of the run which is extended apply
    window: str | None
    strength: float
    timezone: str
    split: str | date | None = None

    def __post_init__(self) -> None:
        if self._split_time() is None:
            object.__setattr__(self, "window", self.window or DEFAULTS.window)
            check_choice("window", self.window, PERIODS)
        elif self.window is not None:
            raise InputError("--split makes two windows, before and after. Leave --window out.")
        if not 0 <= self.strength <= 1:
            raise InputError(f"strength must be from 0 to 1, not {self.strength!r}.")
        if self.plan.options.inference != "collapsed":
            raise InputError("track fits by collapsed inference only. Leave inference out.")

    def with_k(self, k: int | None) -> "TrackOptions":
        return replace(self, plan=replace(self.plan, k=k))

    def calendar(self, first: float, last: float) -> Calendar:
        if split := self._split_time():
            return Calendar.around(first, last, split)
        return Calendar.of(first, last, str(self.window), self.timezone)

    def flat(self) -> dict[str, Any]:
        """As plain JSON values, the same whether a number came as 1, 1.0 or from NumPy."""
        split, earlier = self._split_time(), self.plan.earlier
        own = {
            "split": split and split.isoformat(),
            "window": self.window,
            "strength": self.strength,
            "timezone": self.timezone,
            # By its content, since a model may be moved, or replaced under its name.
            "warm_start": earlier and _digest(earlier.parameters.B),
        }
        values = {"k": self.plan.k} | own | asdict(self.plan.options)
        return {name: _plain(value) for name, value in values.items()}

    def _split_time(self) -> datetime | None:
        return instant("--split", self.split, zone_named(self.timezone))


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:12]


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    return int(value) if value == int(value) else float(value)


class Tracker:
    """Making one checks the output, so do that before any long work."""

    def __init__(
        self, path: str, options: TrackOptions, overwrite: bool, inputs: Iterable[str] = ()
    ) -> None:
        self.options = options
        location = Location.to_write(path)
        if not overwrite:
            check_version(location)
        if options.plan.earlier is not None:
            inputs = [*inputs, options.plan.earlier.folder.uri]
        self.output = Output(location, TRACKING, True, inputs)
        self.earlier = current(self.output.location)
        page = self.earlier / "report.html"
        if page.exists() and not PAGE.matches(page):
            raise InputError(f"{page} is not {PAGE.description}, which would replace it. Move it.")
        self.earlier_summary: dict[str, Any] = {}
        if TRACKING.matches(self.earlier):
            with suppress(InputError) if overwrite else nullcontext():
                self.earlier_summary = read_summary(self.earlier)
        self.extends = bool(self.earlier_summary) and not overwrite
        if self.extends:
            used = self.earlier_summary["options"]
            self.options = options.with_k(options.plan.k or used.get("k"))
            for name, value in self.options.flat().items():
                self._check_same(name, used.get(name, value), value)

    def run(
        self,
        log: PackedLog,
        info: dict[str, Any],
        describe: Callable[[Tracked], Described],
        unmasked: Unmasked | None = None,
    ) -> Tracking:
        """``info`` goes into track.json, and what ``describe`` returns beside it."""
        options, vocabulary = self.options, log.vocabulary
        key_id = key_id_of(vocabulary.people)
        if self.extends:  # a forgotten key would replace the pseudonyms by addresses
            used = self.earlier_summary.get("pseudonym_key_id", key_id)
            self._check_same("pseudonym_key", used, key_id)
        calendar = options.calendar(vocabulary.first_time, vocabulary.last_time)
        automated = examined(log, options.plan)
        home = self._home(log, automated, unmasked)
        staff = staff_for(log, home, automated, options.plan.k, options.plan.options)
        home = staff.home
        selection = self.earlier_summary["selection"] if self.extends else None
        if (k := options.plan.k) is None:
            selection = select_k_of(staff.log, options.plan.options)
            k = selection["k"]
            options = options.with_k(k)
        check_memberships(log.people, k)
        logger.info(f"Dividing the mail into {len(calendar.names):,} windows")
        walk = _Walk(log, calendar, options, k, staff)
        earlier_models = self.earlier_summary.get("models", {})
        lost = [name for name in earlier_models if name not in walk.fingerprints]
        if lost and self.extends:
            raise InputError(
                f"{self.output.location} has a model for {lost[0]}, but this log has no messages "
                "then. Give the whole log to extend it, or --overwrite to replace it."
            )
        if earlier_models and self.extends:
            self._check_span(min(earlier_models, key=calendar.names.index), "first_time", log)
            self._check_span(max(earlier_models, key=calendar.names.index), "last_time", log)
        untimed = vocabulary.messages - int(walk.totals.messages.sum())
        if untimed:
            logger.warning(f"left out {untimed:,} messages without a time.")
        with self.output.staged() as folder:
            kept = walk.keep(self.earlier, earlier_models, folder)
            walk.fit(kept, folder)
            summary = {
                "format_version": TRACKING_VERSION,
                "options": options.flat(),
                "home": list(home.domains),
                "pseudonym_key_id": key_id,
                "staff": int(home.internal.sum()),
                "people": log.people,
                "automated": vocabulary.people.filter(staff.automated).to_pylist(),
                "selection": selection,
                "messages_without_time": untimed,
                "opening": calendar.names[: walk.opening],
                "models": walk.fingerprints,
                "fitted": list(walk.fingerprints)[kept:],
                "versions": {"tmmsb_spark": __version__},
                **info,
            }
            return self._finish(walk, summary, folder, describe)

    def _finish(
        self,
        walk: "_Walk",
        summary: dict[str, Any],
        folder: Location,
        describe: Callable[[Tracked], Described],
    ) -> Tracking:
        logger.info("Comparing before with after")
        log, calendar, is_staff = walk.log, walk.calendar, walk.home.internal & ~walk.automated
        tables, split = walk.tables.tables(), calendar.middle(walk.totals.messages)
        frames = {name: table.to_pandas() for name, table in tables.items()}
        result = Tracking(str(self.output.location), summary, **frames)
        with sliced_mail(log, is_staff, split, folder / "scratch") as mail:
            summary["compared"] = mail.slices.record()
            models, earlier = folder / "models", self.options.plan.earlier
            tracked = Tracked(result, calendar, log.vocabulary, is_staff, models, mail, earlier)
            changes, files = describe(tracked)
        if summary["compared"]:
            tables["changes"] = changes
            result = replace(result, changes=changes.to_pandas())
        write_results(folder, summary, tables)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        return result

    def _home(self, log: PackedLog, automated: np.ndarray, unmasked: Unmasked | None) -> Home:
        given, used = self.options.plan.home, tuple(self.earlier_summary.get("home", ()))
        if self.extends and given is None:
            return Home.continued(log.vocabulary.people, used, unmasked)
        home = Home.of(log, automated, given, unmasked, self.options.plan.earlier)
        if self.extends:
            self._check_same("home", *(",".join(sorted(h)) or "none" for h in (used, home.domains)))
        return home

    def _check_span(self, window: str, end: str, log: PackedLog) -> None:
        """A log that rotation has truncated would replace a window's model by one of a part."""
        try:
            time = datetime.fromisoformat(read_info(self.earlier / "models" / window)[end])
        except InputError:  # a damaged window is fitted again anyway
            return
        if not log.vocabulary.first_time - 1 < time.timestamp() < log.vocabulary.last_time + 1:
            raise InputError(
                f"{self.output.location} has mail of {time:%Y-%m-%d %H:%M} UTC, which this log "
                "does not reach. Give the whole log to extend it, or --overwrite to replace it."
            )

    def _check_same(self, name: str, had: object, value: object) -> None:
        if had != value:
            had, value = ("none" if each is None else each for each in (had, value))
            raise InputError(
                f"{self.output.location} was tracked with {name.replace('_', '-')} {had}, not "
                f"{value}. Give the same options to extend it, or --overwrite to replace it."
            )


def _only(staff: StaffMail, is_followed: np.ndarray) -> StaffMail:
    """Those of them who write to each other, unless none do."""
    has_mail = staff.staff_messages > 0
    if is_followed[has_mail].all():
        return staff
    rows = np.flatnonzero(count_among(staff.whole, is_followed & has_mail))
    return replace(staff, rows=rows) if len(rows) else staff


class _Walk:
    """One way through the windows that have messages, and all that is carried along it."""

    def __init__(
        self, log: PackedLog, calendar: Calendar, options: TrackOptions, k: int, staff: StaffMail
    ) -> None:
        self.log, self.calendar, self.options = log, calendar, options
        self.k, self.home, self.automated = k, staff.home, staff.automated
        self.totals = totals = WindowTotals(log, calendar.seconds)
        self.windows = np.flatnonzero(totals.messages).tolist()
        is_staff = self.home.internal & ~self.automated
        newcomers = np.bincount(totals.first_window[is_staff], minlength=len(calendar.names))
        self.opening = opening_length(newcomers[: len(calendar.names)], totals.messages, k)
        self.carried = Carried.blank(log.people, k)
        self.staff_messages = np.zeros(log.people)  # in the windows so far
        self.tables = WindowTables(calendar, log.people, k)
        self.fingerprints = self._fingerprints()

    def keep(self, earlier: Location, fingerprints: dict[str, str], folder: Location) -> int:
        """Copy the leading windows that are unchanged and whole, and return their number."""
        for kept, window in enumerate(self.windows):
            name = self.calendar.names[window]
            if fingerprints.get(name) != self.fingerprints[name]:
                return kept
            try:
                model, state = read_model(earlier / "models" / name), read_state(earlier, name)
                if kept == 0:
                    self._open_with(read_state(earlier, _OPENING).carried, folder)
            except InputError:
                logger.warning(f"{earlier}: the window {name} is damaged, and is fitted again.")
                return kept
            logger.info(f"Keeping {name} ({kept + 1} of {len(self.windows)})")
            MODEL.layout.copy(model.folder, folder / "models" / name)
            self._add(window, model, state, folder)
        return len(self.windows)

    def fit(self, kept: int, folder: Location) -> None:
        if kept == len(self.windows):
            return
        names = self.calendar.names
        split = WindowedLog(self.log, self.calendar.seconds, self.totals, self.windows[kept])
        opening = None
        if kept == 0:
            logger.info(
                f"Finding the groups in the mail up to the window {names[self.opening - 1]}"
            )
            with split.open(range(self.opening)) as (ids, log):
                opening = self._fit_opening(ids, log, folder)
        for done, window in enumerate(self.windows[kept:], kept):
            logger.info(f"Fitting {names[window]} ({done + 1} of {len(self.windows)})")
            is_the_opening = window == 0 and self.opening == 1
            with split.open(range(window, window + 1)) as (ids, log):
                self._fit_window(window, ids, log, folder, opening if is_the_opening else None)

    def _fit_opening(self, ids: np.ndarray, log: PackedLog, folder: Location) -> Fit:
        """As ``fit`` fits the same mail. Its groups and its α serve all the windows."""
        plan, staff = self.options.plan, self._staff_in(ids, log, self.k)
        if np.count_nonzero(staff.staff_messages) >= self.k:
            staff = staff.of_active(self.k, plan.options)
        fit = with_outsiders(fit_groups(staff.log, plan), staff, plan)
        activity = backend_for(staff.log, self.k, plan.options).activity
        of_staff, alpha = fit.parameters.of_people(staff.rows), fit.used_options.alpha
        self.carried.update(ids[staff.rows], Carried.first(of_staff, alpha, activity, self.opening))
        self._open_with(self.carried.of(ids), folder)
        return fit

    def _fit_window(
        self, window: int, ids: np.ndarray, log: PackedLog, folder: Location, fit: Fit | None
    ) -> None:
        """``fit`` is the window's model, if it has one already.

        Whoever has no say is folded in anew in each window: nothing is carried for them.
        """
        staff, carried = self._staff_in(ids, log, 2), self.carried.of(ids)
        options = replace(self.options.plan.options, alpha=carried.alpha)
        if VARIANTS[options.variant].fits_active_people:
            is_followed = carried.is_followed(self.staff_messages[ids] + staff.staff_messages)
            staff = _only(staff, is_followed)
        continued = partial(
            fit_window,
            earlier=carried.of(staff.rows),
            window=window,
            strength=self.options.strength,
            options=options,
        )
        found = backend_for(staff.log, self.k, options).run(continued)
        carried.update(staff.rows, found.carried)
        moves = found.moves._replace(rows=staff.rows[found.moves.rows])
        if fit is None:
            parameters = staff.with_others(found.parameters, options)
            fit = Fit(parameters, found.run, options, standing=staff.standing)
        name, groups = self.calendar.names[window], fit.parameters.groups
        info = {"window": name, "home": list(self.home.domains), "groups_only": True}
        fit = replace(fit, info=info)
        model = train_and_save(folder / "models" / name, log, fit, logging.DEBUG)
        traffic = model.pairs_by(groups, groups, (self.k, self.k)).toarray()
        self._add(window, model, WindowState(carried, moves, traffic), folder)

    def _staff_in(self, ids: np.ndarray, log: PackedLog, least: int) -> StaffMail:
        """Everyone, in a span in which fewer staff than that write to each other."""
        home = replace(self.home, internal=self.home.internal[ids])
        staff = StaffMail.of(log, home, self.automated[ids])
        return staff if len(staff.rows) >= least else replace(staff, rows=np.arange(log.people))

    def _open_with(self, carried: Carried, folder: Location) -> None:
        self.carried.update(np.flatnonzero(self.totals.first_window < self.opening), carried)
        nobody = np.zeros(0)
        write_state(folder, _OPENING, WindowState(carried, Moves(*[nobody] * 5), nobody))

    def _add(self, window: int, model: StoredModel, state: WindowState, folder: Location) -> None:
        ids = person_ids(model.people, self.log.vocabulary.people)
        self.carried.update(ids, state.carried)
        self.staff_messages[ids] += model.staff_messages
        self.tables.add(window, ids, model, state)
        write_state(folder, self.calendar.names[window], state)

    def _fingerprints(self) -> dict[str, str]:
        """Each covers all that its window's model depends on: code, options, opening and past."""
        checksums, fingerprints = self.totals.checksums.tolist(), {}
        settings = source_digest(), self.options.flat(), checksums[: self.opening]
        digest = hashlib.sha256(repr(settings).encode())
        digest.update(",".join(sorted(self.home.domains)).encode())
        for window in self.windows:
            name = self.calendar.names[window]
            is_seen = self.totals.first_window <= max(window, self.opening - 1)
            automated = self.log.vocabulary.people.filter(self.automated & is_seen).to_pylist()
            digest.update(f"{name} {checksums[window]} {automated};".encode())
            fingerprints[name] = digest.hexdigest()[:32]
        return fingerprints
