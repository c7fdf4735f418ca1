"""The steps of a run. Missed nights are made up in order, as if none had been missed."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.errors import InputError, NoMessages
from tmmsb_spark.people.pseudonyms import errors_redacted
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.log import Log
from tmmsb_spark.readers.options import ReadOptions, tolerance
from tmmsb_spark.readers.reading import open_log
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import MODEL, StoredModel, read_info, read_model
from tmmsb_spark.workflows.fit import FitPlan
from tmmsb_spark.workflows.nightly import scoring
from tmmsb_spark.workflows.nightly.fitting import Fitter
from tmmsb_spark.workflows.nightly.intake import take_in
from tmmsb_spark.workflows.nightly.mail import StoredMail, midnight
from tmmsb_spark.workflows.nightly.request import ONE_DAY, ReadingRecord, Request
from tmmsb_spark.workflows.nightly.scoring import last_day_seen, score_day
from tmmsb_spark.workflows.nightly.store import NO_MAIL, Store, model_path, summed, without_names
from tmmsb_spark.workflows.staff import Unmasked

Record = dict[str, Any]  # the content of runs/DATE.json

_FITS_TO_CATCH_UP = 7  # missed nights before these are scored, and get no model of their own

logger = logging.getLogger(__name__)


class Run:
    """One call of the job, on a locked store."""

    def __init__(self, spark: SparkSession, store: Store, request: Request) -> None:
        self.spark, self.store, self.request = spark, store, request
        self.reading = ReadingRecord(store, request.reading)
        zone, filters = request.reading.timezone, self.reading.filters()
        self.mail = StoredMail(spark, store, zone, request.key_id, filters)
        self.fitter = Fitter(self.mail, request, self.reading.digest)
        truncated: Record = {"model": None, "mail": NO_MAIL}  # to be scored again
        found = store.scores.markers()
        self.scored = {day: marker or truncated for day, marker in found.items()}
        self.current = store.current()
        self.input_counts: dict[str, Any] | None = None
        self.input_summary = ""
        self._started, self._seconds = datetime.now(UTC), dict[str, float]()

    def nights(self) -> Iterator[Record]:
        """Finish every night up to the requested one, yielding the record of each."""
        day, first_day = self.request.day, self.store.first_day
        pending = day
        if self.current is not None:
            pending = min(day, self.current.day + ONE_DAY)
        elif first_day is not None and 0 < (day - first_day).days < _FITS_TO_CATCH_UP:
            pending = first_day  # that night was killed
        retained = self.store.retained_from
        if self.current is None or day >= self.current.day:
            retained = max(retained, self.request.retained_from)
        self.mail.first_by_day = (pending.replace(day=1) - ONE_DAY).replace(day=1)
        with self._timed("ingest"):
            self.mail.tidy()
        if day < retained:
            return
        pending = max(pending, retained)
        with ExitStack() as open_input:
            with self._timed("ingest"):
                self._take_in(open_input, pending, retained)
                self._retain(retained)
            if self.current is not None and day <= self.current.day:
                self._score_late_mail(day)
                if first_day is not None and day >= first_day:
                    yield self._repeat(day)
            else:
                for number in range((day - pending).days + 1):
                    yield self._new_night(pending + number * ONE_DAY)
        assert self.current is not None
        self.reading.save_filters()  # a night without mail has not saved them yet
        self.store.forget_removed_people()
        self.store.prune(self.request.keep, self.current)

    def _take_in(self, open_input: ExitStack, pending: date, first: date) -> None:
        request = self.request
        since, until = request.reading.span
        end = midnight(request.day + ONE_DAY, self.mail.zone)
        if request.late_days is not None and self.current is not None:
            first = max(first, pending - request.late_days * ONE_DAY)
        if first > date.min:
            start = midnight(first, self.mail.zone)
            since = max(since or start, start)
        # Who is active is decided on the whole log, at each fit.
        options = replace(
            request.reading,
            since=since,
            until=min(until or end, end),
            min_activity=None,
            min_sent=None,
        )
        if self.reading.needs_addresses and self.mail.days():
            self.reading.hide(self.mail.people(), self._addresses_in_input())
            self.mail.filters = self.reading.filters()
        self.fitter.aliases = self._remembered_aliases()
        logger.info(f"Reading the mail up to {request.day}")
        try:
            # After the first night, the message of a lone retry has been stored already.
            opened = open_log(
                self.spark,
                request.input,
                options,
                retries=self.current is None,
                aliases=self.fitter.aliases,
                on_driver=True,
            )
            log = open_input.enter_context(opened)
        except NoMessages as nothing:
            is_misread = "outside_dates" not in nothing.dropped and (
                "no_time" in nothing.dropped or "no_sender" in nothing.dropped
            )
            if is_misread or not self.mail.days(last=request.day):
                raise
            self.input_counts = {"messages_kept": 0, "dropped": nothing.dropped}
            self.input_summary = f"The input has no mail to keep up to {request.day}."
            self._begin(pending)
            return
        _check_times(log, options)
        self._begin(pending)
        self._store(log)
        self.fitter.unmasked, self.fitter.aliases = Unmasked.of(log), log.aliases
        if self.fitter.unmasked is None:  # under pseudonyms, only the input shows who is staff
            open_input.close()

    def _remembered_aliases(self) -> Aliases:
        model = (
            self.store.location / self.current.model if self.current else self.request.warm_start
        )
        return Aliases() if model is None else Aliases.recorded(read_info(Location.of(model)))

    def _store(self, log: Log) -> None:
        logger.info("Storing the new mail")
        before = self.mail.size()["messages"]
        self.reading.save_filters()
        take_in(self.mail, log, self.reading.changed_parsing)
        self.reading.save_parsing()
        new = self.mail.size()["messages"] - before
        outcome = (
            f"Stored {new:,} new messages; {log.counters.kept - new:,} were in the store already."
        )
        self.input_summary = f"{log.summary()}\n{outcome}"
        self.input_counts = without_names(log.counts()) | {"messages_new": new}

    def _addresses_in_input(self) -> list[str]:
        """In clear, and before any filter."""
        options = replace(self.request.reading.without_filters(), pseudonym_key=None)
        everyone = F.explode(F.concat(F.array("sender"), "recipients"))
        key = self.reading.key
        try:
            with errors_redacted(key), open_log(self.spark, self.request.input, options) as log:
                return [row[0] for row in log.messages.select(everyone).distinct().collect()]
        except NoMessages:
            return []

    def _retain(self, first: date) -> None:
        """Delete earlier mail, with its scores and records, for good."""
        if first > date.min and not self.mail.days(first):
            raise InputError(
                f"there is no mail from {first} on, so --retain-days would leave nothing to fit. "
                "Nothing was deleted. Check --day and the input."
            )
        if first > self.store.retained_from:
            self.store.note_removal(first, self.mail.size(last=first - ONE_DAY))
            self.mail.tidy()

    def _begin(self, first_day: date) -> None:
        if self.current is None:
            self.store.begin(first_day, self.request.reading.timezone, self.request.key_id)

    def _new_night(self, day: date) -> Record:
        logger.info(f"The night of {day}")
        self.mail.add_if_missing(day)
        self._score_late_mail(day)
        earlier = self.store.location / self.current.model if self.current else None
        with self._timed("fit"):
            earlier = earlier or self._opening_model(day)
        plan = self.request.plan(earlier)
        if not self._is_scored(day):
            self._score(day, plan.earlier)
        fitted = {"model": self.current and self.current.model, "fit": None, "movement": None}
        if self.current is None or self._is_worth_fitting(day, plan):
            fitted = self._fit_night(day, plan)
        record = self._write_record(day, fitted)
        self.current = self.store.set_current(record["model"], day)
        return record

    def _repeat(self, day: date) -> Record:
        """A finished night changes only if its mail has, and only the newest is fitted again."""
        assert self.current is not None
        record = self.store.record(day) or {"model": None, "fit": None, "movement": None}
        info = read_info(self.store.location / self.current.model)
        is_outdated = day == self.current.day and self.fitter.is_outdated(info)
        if _ever_stored(record) == _ever_stored(self._sizes(day)) and not is_outdated:
            return record
        fitted = {name: record[name] for name in ("model", "fit", "movement")}
        if day == self.current.day:
            earlier = self.store.location / self.current.model
            first_start = (record["fit"] or {}).get("started_from")
            if self.current.model == model_path(day) and self._is_kept(first_start):
                earlier = self.store.location / str(first_start)
            fitted = self._fit_night(day, self.request.plan(earlier))
            self.current = self.store.set_current(model_path(day), day)
        return self._write_record(day, fitted)

    def _opening_model(self, day: date) -> Location | None:
        """A model of the earlier mail alone, to score the first night with and to continue from."""
        earlier, own = self.mail.size(last=day - ONE_DAY), self.mail.size_on(day)
        if self.request.warm_start is not None or not 0 < own["messages"] <= earlier["messages"]:
            return None
        try:
            self.fitter.refit(day - ONE_DAY, self.request.plan(None), self.store.opening_model)
        except InputError:  # too few people without this day; any other error comes again
            return None
        return self.store.opening_model

    def _score_late_mail(self, last: date) -> None:
        """Before any fit, so that every model in the store is still one that has not seen it."""
        if self.current is None:
            return
        for day in self.mail.days(last=last):
            if day in self.scored and not self._is_scored(day):
                self._score(day, self._model_for_late_mail(day), is_late=True)

    def _is_scored(self, day: date) -> bool:
        return day in self.scored and self.scored[day]["mail"] == self.mail.size_on(day)

    def _model_for_late_mail(self, day: date) -> StoredModel | None:
        """The one that scored the rest of its day, or else the nearest that is still kept."""
        assert self.current is not None
        used = self.scored[day]["model"]
        if used is None and self.scored[day]["mail"]["messages"]:
            return None  # the rest of the day is in every model, and was not scored either
        if not self._is_kept(used):
            kept = [other for other in self.store.whole_models() if other <= self.current.day]
            used = model_path(max((other for other in kept if other < day), default=kept[0]))
        return read_model(self.store.location / str(used))

    def _score(self, day: date, model: StoredModel | None, is_late: bool = False) -> None:
        seen = last_day_seen(model, self.mail.zone) if model else None
        if seen and seen >= day and not is_late:  # a --warm-start that was fitted on this day
            model = None
        with self._timed("score"):
            self.scored[day] = score_day(self.mail, day, model, self._name_of(model))

    def _is_worth_fitting(self, day: date, plan: FitPlan) -> bool:
        assert plan.earlier is not None
        if self.fitter.is_outdated(plan.earlier.info):
            return day == self.request.day  # a missed night may have next to no retained mail
        is_recent = (self.request.day - day).days < _FITS_TO_CATCH_UP
        return is_recent and self.fitter.lacks_mail(plan.earlier, day)

    def _fit_night(self, day: date, plan: FitPlan) -> Record:
        with self._timed("fit"):
            model, reason = self.fitter.update(day, plan)
        facts = {
            name: model.info[name] for name in ("messages", "people", "converged", "iterations")
        }
        facts["started_from"] = self._name_of(plan.earlier)
        facts["folded_in"] = model.info.get("folded_in")
        facts["refit_reason"] = reason
        return {
            "model": model_path(day),
            "fit": facts,
            "movement": plan.earlier and scoring.movement(plan.earlier, model),
        }

    def _write_record(self, day: date, fitted: Record) -> Record:
        messages, sizes = self.mail.size_on(day)["messages"], self._sizes(day)
        counts = {other: size["messages"] for other, size in self.mail.sizes().items()}
        usual = scoring.usual_volume(counts, day)
        before = self.store.record(day - ONE_DAY)
        added = _ever_stored(sizes)["messages"] - _ever_stored(before)["messages"] if before else 0
        scores = {name: value for name, value in self.scored.get(day, {}).items() if name != "mail"}
        scored = scores.get("messages", 0)
        if warning := scoring.volume_warning(day, messages, usual):
            logger.warning(warning)
        finished = datetime.now(UTC)
        record = {
            "day": str(day),
            "messages": messages,
            "usual_messages": usual,
            "late_messages": max(0, added - messages),
            **sizes,
            "scores": scores,
            "alarm_rate": scores["alarms"] / scored if scored else None,
            **fitted,
            "warnings": [warning] if warning else [],
            "started": self._started.isoformat(timespec="seconds"),
            "finished": finished.isoformat(timespec="seconds"),
            "seconds": {step: round(seconds, 1) for step, seconds in self._seconds.items()},
            "input": self.input_counts,
        }
        self.store.write(self.store.runs[day], record)
        self._started, self._seconds = finished, {}
        return record

    def _sizes(self, day: date) -> Record:
        return {"stored": self.mail.size(last=day), "removed": self.store.removed}

    def _is_kept(self, name: str | None) -> bool:
        is_ours = name is not None and name.startswith("models/")
        return is_ours and MODEL.matches(self.store.location / str(name))

    def _name_of(self, model: StoredModel | None) -> str | None:
        """Its path within the store, or its address if it lies elsewhere."""
        if model is None:
            return None
        return model.folder.uri.removeprefix(f"{self.store.location.uri}/")

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._seconds[step] = self._seconds.get(step, 0) + time.monotonic() - began


def _check_times(log: Log, options: ReadOptions) -> None:
    """A message without a time belongs to no day, so it is as lost as an unreadable line."""
    untimed = log.counters.by_reason.get("no_time", 0)
    few, share = tolerance(options.max_bad_share)
    if untimed > max(few, share * log.counters.rows):
        raise InputError(
            f"{untimed:,} messages have no readable time, "
            f"such as {log.counters.example('no_time')}, "
            "so they belong to no day. Fix them, name the column with --timestamp-col, or raise "
            f"--max-bad-share from {share:g}."
        )


def _ever_stored(record: Record) -> dict[str, int]:
    """The mail up to a record's day, with what retention has removed."""
    return summed(record.get("stored", NO_MAIL), record.get("removed", NO_MAIL))
