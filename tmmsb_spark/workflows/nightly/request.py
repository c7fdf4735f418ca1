"""What one run is asked to do, and what a store refuses of it."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import pyarrow as pa

from tmmsb_spark.errors import InputError
from tmmsb_spark.people.domains import domains_above
from tmmsb_spark.readers.clean.aliases import Aliases, read_aliases
from tmmsb_spark.readers.clean.filters import domain_pattern, exclusion_pattern
from tmmsb_spark.readers.options import ReadOptions, zone_named
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.workflows.fit import FitPlan
from tmmsb_spark.workflows.nightly.store import Store
from tmmsb_spark.workflows.staff import Overrides

# The options that the store's mail was read with, and tonight's filters on that mail. A filter may
# be tightened, since stored mail is filtered again whenever it is read. It may not be loosened:
# what it left out was never stored. Filters name people, so only their digests are kept.

# They say what the input means, so under others the same logs may give other messages.
_PARSING = (
    "format",
    "sender_col",
    "recipients_col",
    "timestamp_col",
    "id_col",
    "count_col",
    "encoding",
    "date_order",
    "year",
)


class Filters(NamedTuple):
    """For stored mail, which may be older than they are. They delete nothing.

    They are in the store's own names for people, which may be pseudonyms, and hold no key.
    """

    options: ReadOptions  # only the filters on people, and the limit on recipients
    aliases: Aliases


NO_FILTERS = Filters(ReadOptions(), Aliases())


class ReadingRecord:
    """Tonight's options beside those in ``_reading.json``."""

    def __init__(self, store: Store, options: ReadOptions) -> None:
        self.store, self.options, self.key = store, options, read_key(options.pseudonym_key)
        self.earlier = store.reading()
        # Under a key: whom a pattern has matched, each with the last day of their stored mail.
        self._hidden: dict[str, str] = dict(self.earlier.get("hidden", {}))
        aliases = read_aliases(options.aliases) if options.aliases is not None else {}
        self._on_people = ReadOptions(
            domain=options.domain, exclude=options.exclude, max_recipients=options.max_recipients
        )
        self._aliases = Aliases(aliases, options.join_plus_tags)
        self._filters: dict[str, Any] = {
            "aliases": {self._digest(a): self._digest(person) for a, person in aliases.items()},
            "domain": sorted(set(map(self._digest, options.domain))),
            "exclude": sorted(set(map(self._digest, options.exclude))),
            "max_recipients": options.max_recipients,
            "join_plus_tags": options.join_plus_tags,
        }
        self._parsing = {
            name: self._digest(json.dumps(getattr(options, name))) for name in _PARSING
        }

    @property
    def digest(self) -> str | None:
        """Of all the filters; None without any."""
        if (self._on_people, self._aliases) == NO_FILTERS:
            return None
        return self._digest(json.dumps(self._filters, sort_keys=True))

    @property
    def changed_parsing(self) -> list[str]:
        """The flags that say how to read a log, and differ from the last night's."""
        unset = dict.fromkeys(_PARSING, self._digest(json.dumps(None)))
        earlier = unset | self.earlier.get("parsing", self._parsing)
        return [_flag(name) for name in _PARSING if earlier[name] != self._parsing[name]]

    def check(self) -> None:
        """Refuse a change that cannot take effect on the stored mail."""
        if not self.earlier:
            return
        then, now = self.earlier["filters"], self._filters
        most, aliases = now["max_recipients"], now["aliases"]
        is_undone = {
            "exclude": not set(then["exclude"]) <= set(now["exclude"]),
            "domain": not self._is_within(then["domain"]),
            "max_recipients": then["max_recipients"] is not None
            and (most is None or most > then["max_recipients"]),
            "aliases": any(
                aliases.get(alias, alias) != aliases.get(person, person)
                for alias, person in then["aliases"].items()
            ),
            "join_plus_tags": then["join_plus_tags"] != now["join_plus_tags"],
        }
        if flags := [_flag(name) for name in is_undone if is_undone[name]]:
            raise InputError(
                f"{self.store.location} took in its mail under another {' and '.join(flags)}, and "
                "this change cannot be applied to stored mail. Give the earlier value again, or "
                "start another store. docs/nightly.md says which options may change."
            )

    @property
    def needs_addresses(self) -> bool:
        """Whether a new filter cannot be tried on pseudonyms."""
        return self.key is not None and bool(self._new_patterns())

    def hide(self, stored: Mapping[str, date], addresses: Iterable[str]) -> None:
        """Try the filters on the ``stored`` pseudonyms, by way of the input's ``addresses``."""
        assert self.key is not None
        known = {self.key.person(address): address for address in [*addresses, *self._named()]}
        known = {name: known[name] for name in known if known[name] != name}  # ingested pseudonyms
        unknown = stored.keys() - known.keys() - self._hidden.keys()
        # Without a record, the filters are taken to be as old as the mail.
        if unknown and self.earlier:
            raise InputError(
                f"{self.store.location} holds pseudonyms, and the input no longer shows the "
                f"addresses of {len(unknown):,} of them, so the new {self._new_patterns()[0]} "
                "cannot be applied to the stored mail. Give --exclude each whole address, or add "
                "the older logs to the input for one night."
            )
        people = {name: self._aliases.person(known[name]) for name in stored.keys() & known.keys()}
        unwanted = self._unwanted(people.values())
        self._hidden |= {name: str(stored[name]) for name in people if people[name] in unwanted}

    def filters(self) -> Filters:
        given = self.options
        options = replace(self._on_people, min_activity=given.min_activity, min_sent=given.min_sent)
        if self.key is None:
            return Filters(options, self._aliases)
        unwanted = set(map(self.key.person, self._unwanted(self._named())))
        aliases = self._aliases.hashed(self.key).people
        exclude = sorted((unwanted | self._hidden.keys()) - aliases.keys())
        return Filters(replace(options, domain=(), exclude=exclude), Aliases(aliases))

    def save_filters(self) -> None:
        """Before any mail is stored under them."""
        entries = {"filters": self._filters, "hidden": self._hidden}
        self.store.set_reading(self.store.reading() | entries)

    def save_parsing(self) -> None:
        """Once the input has been found to agree with the stored mail."""
        self.store.set_reading(self.store.reading() | {"parsing": self._parsing})

    def _named(self) -> set[str]:
        """The addresses that the options spell out."""
        whole = {pattern for pattern in self.options.exclude if not _has_wildcard(pattern)}
        aliases = self._aliases.people
        return {*whole, *aliases, *aliases.values()}

    def _unwanted(self, addresses: Iterable[str]) -> set[str]:
        domains, patterns = self.options.domain, self.options.exclude
        inside, excluded = domain_pattern(domains), exclusion_pattern(patterns)
        return {
            address
            for address in addresses
            if (domains and not inside.search(address)) or (patterns and excluded.match(address))
        }

    def _new_patterns(self) -> list[str]:
        then = self.earlier.get("filters", {"domain": [], "exclude": []})
        added = [p for p in self.options.exclude if self._digest(p) not in then["exclude"]]
        is_new = {
            "--exclude pattern": any(map(_has_wildcard, added)),
            "--domain": self._filters["domain"] != then["domain"],
        }
        return [name for name in is_new if is_new[name]]

    def _is_within(self, digests: list[str]) -> bool:
        """Whether ``--domain`` keeps nobody whom the domains with these digests left out."""
        if not digests:
            return True
        above = (domains_above(pa.array([f"@{domain}"])) for domain in self.options.domain)
        is_covered = [any(self._digest(name) in digests for name in names) for names in above]
        return bool(is_covered) and all(is_covered)

    def _digest(self, text: str) -> str:
        """Keyed if there is a key, so that a guess cannot be tried."""
        text = self.key.message(f"option:{text}") if self.key else text
        return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:16]


def _has_wildcard(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Request:
    """The options of one run, with the meanings of their flags."""

    input: list[str]
    day: date
    reading: ReadOptions
    key_id: str | None
    k: int | None
    home: str | None
    overrides: Overrides
    fitting: dict[str, Any]  # as ``FitPlan.of`` takes them
    warm_start: str | None
    partitions: int | None
    keep: int
    late_days: int | None
    retain_days: int | None
    refit_every: int

    @property
    def since(self) -> date:
        since, _ = self.reading.span
        return since.astimezone(zone_named(self.reading.timezone)).date() if since else date.min

    @property
    def retained_from(self) -> date:
        if self.retain_days is None or self.retain_days > self.day.toordinal():
            return date.min
        return self.day - (self.retain_days - 1) * ONE_DAY

    def plan(self, earlier: Location | None) -> FitPlan:
        start = self.warm_start if earlier is None else str(earlier)
        return FitPlan.of(self.k, self.fitting, start, self.home, overrides=self.overrides)


def check_request(store: Store, request: Request) -> None:
    """Everything about a locked store that can be refused before the mail is read."""
    store.check_settings(request.reading.timezone, request.key_id)
    current = store.current()
    if current is None and len(store.runs.days()) > 1:  # a killed first night may leave one record
        raise InputError(
            f"{store.location} has lost its current.json. Restore it with --roll-back DATE."
        )
    if current is not None:
        ReadingRecord(store, request.reading).check()
    request.plan(store.location / current.model if current else None)
