"""Who has a say in the groups: the active staff who are not automated. The rest are folded in."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.backends import backend_for
from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.reduction import sum_by_person
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.automated import (
    has_suspects,
    journals,
    message_traffic,
    pair_traffic,
    signs_of,
)
from tmmsb_spark.inference.block import Block, as_uniform
from tmmsb_spark.inference.folding_in import with_others
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.staff import (
    defining_people,
    detect_home,
    messages_among,
    organisations_of,
    without,
)
from tmmsb_spark.inference.state import Sums
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.people.domains import at_home, domains_above, is_provider
from tmmsb_spark.people.pseudonyms import PseudonymKey, is_pseudonym, key_id_of
from tmmsb_spark.readers.clean import masked_domains
from tmmsb_spark.readers.clean.arrays import matching
from tmmsb_spark.readers.clean.filters import exclusion_pattern
from tmmsb_spark.readers.log import Log
from tmmsb_spark.storage.key_file import KeyFile, read_key
from tmmsb_spark.storage.model_folder import StoredModel

logger = logging.getLogger(__name__)

_EVERYONE = "*"


def signs_in(log: PackedLog) -> np.ndarray:
    """Each person's ``Sign``, in one Spark job at most."""
    sent, received = log.activity.sent, log.activity.received
    if not has_suspects(sent, received):
        return np.zeros(log.people, int)

    def of_messages(blocks: Iterator[Block]) -> Iterator[Sums]:
        return (Sums.of(message_traffic(block, is_journal.value)) for block in blocks)

    def of_pairs(parts: Iterator[sparse.csr_array]) -> Iterator[Sums]:
        return (Sums.of(pair_traffic(counts, is_journal.value)) for counts in parts)

    with broadcast(log.spark, journals(sent, received)) as is_journal:
        parts = log.blocks.map(of_messages).union(log.pairs.map(of_pairs))
        (traffic,) = sum_by_person(parts, log.ranges(48), lambda sums: sums, float).tables
    return signs_of(traffic, journals(sent, received))


@dataclass(frozen=True)
class Overrides:
    """The patterns of --automated and --not-automated. Where both match, the first wins."""

    automated: tuple[str, ...] = ()
    not_automated: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        automated: Iterable[str] | None,
        not_automated: Iterable[str] | None,
        key_file: KeyFile | None = None,
    ) -> "Overrides":
        """Each text may list several, with commas. With a key, they become pseudonyms."""
        return cls(_patterns(automated, key_file), _patterns(not_automated, key_file))

    def applied(self, log: PackedLog, detects: bool) -> np.ndarray:
        """Who is automated. Unless it ``detects`` them, only those who are named."""
        people = log.vocabulary.people
        is_named = _matches(people, self.automated, "--automated")
        is_spared = _matches(people, self.not_automated, "--not-automated")
        if not detects or is_spared.all():
            return is_named
        return is_named | (signs_in(log) > 0) & ~is_spared


NO_OVERRIDES = Overrides()


def _patterns(texts: Iterable[str] | None, key_file: KeyFile | None) -> tuple[str, ...]:
    listed = {part.strip().lower() for text in texts or () for part in text.split(",")} - {""}
    key = read_key(key_file) if listed else None
    if key is None:
        return tuple(sorted(listed))
    if any(set(pattern) & set("*?") for pattern in listed - {_EVERYONE}):
        raise InputError(
            "a wildcard in --automated or --not-automated cannot be tried on pseudonyms. "
            "Give whole addresses, or their pseudonyms."
        )
    return tuple(sorted(name if name == _EVERYONE else key.person(name) for name in listed))


def _matches(people: pa.Array, patterns: tuple[str, ...], flag: str) -> np.ndarray:
    is_matched = np.zeros(len(people), bool)
    for pattern in patterns:
        if key_id_of(people) and pattern != _EVERYONE and not is_pseudonym(pattern):
            raise InputError(
                f"the log holds pseudonyms, so {flag} needs their key. Give --pseudonym-key "
                "(pseudonymKey in Python), or name the pseudonyms."
            )
        found = matching(people, exclusion_pattern([pattern]).match)
        if not found.any():
            logger.warning(f"nobody in the log matches {pattern}, which {flag} names.")
        is_matched |= found
    return is_matched


_SAMPLE_ADDRESSES = 2_000_000  # of distinct messages, from which the home is detected


@dataclass(frozen=True)
class Unmasked:
    """What tells the staff in a log of pseudonyms: masked domains, and the key if it was given."""

    find_domains: Callable[[], Iterable[str]]
    key: PseudonymKey | None

    @classmethod
    def of(cls, source: Log) -> "Unmasked | None":
        """None for a log that has no masked domains."""
        return cls(source.domains, source.key) if source.has_domains else None

    def domains_of(self, pseudonyms: pa.Array) -> pa.Array:
        """Empty for anyone whose domain is not known."""
        domains = pa.array(sorted(self.find_domains()), pa.string())
        rows = person_ids(pseudonyms, masked_domains.people_of(domains))
        return pa.concat_arrays([domains, pa.array([""])]).take(rows)


@dataclass(frozen=True)
class Home:
    """The organisation's own domains, and who is in them. With none, everyone is."""

    domains: tuple[str, ...]  # as pseudonyms, if the people are
    internal: np.ndarray
    is_detected: bool = False

    @classmethod
    def of(
        cls,
        log: PackedLog,
        automated: np.ndarray,
        given: tuple[str, ...] | None,
        unmasked: Unmasked | None = None,
        earlier: StoredModel | None = None,
    ) -> "Home":
        """The ``given`` one, or else that of the ``earlier`` model, or else the log's."""
        people = log.vocabulary.people
        is_hashed = key_id_of(people) is not None
        stored = _hashed(given, unmasked) if given and is_hashed else given
        if earlier is not None and (stored is None or set(stored) == set(earlier.home)):
            return cls.continued(people, earlier.home, unmasked, earlier)
        if given == ():
            return cls.nowhere(len(people))
        if not is_hashed:
            if given:
                _check_occurs(given, domains_above(people))
            home = given or _detect(log, automated, *organisations_of(people))
            return cls(home, at_home(people, home), given is None)
        domains = _masked_domains(people, unmasked)
        if given and stored:
            pairs = zip(given, stored, strict=True)
            found = {name for name, own in pairs if masked_domains.is_within(domains, [own]).any()}
            _check_occurs(given, found)
        home = stored or _detect(log, automated, *masked_domains.organisations_of(domains))
        _warn_of_unknown(_is_unknown(domains))
        return cls(home, masked_domains.at_home(domains, home), given is None)

    @classmethod
    def continued(
        cls,
        people: pa.Array,
        domains: tuple[str, ...],
        unmasked: Unmasked | None,
        earlier: StoredModel | None = None,
    ) -> "Home":
        """From the ``domains`` that an earlier run stored."""
        if not domains or key_id_of(people) is None:
            return cls(domains, at_home(people, domains))
        found = _masked_domains(people, unmasked)
        internal, is_unknown = masked_domains.at_home(found, domains), _is_unknown(found)
        if earlier is not None:
            rows = person_ids(people, earlier.people)
            is_kept = is_unknown & (rows < len(earlier.people))
            internal[is_kept] = earlier.internal[rows[is_kept]]
            is_unknown &= ~is_kept
        _warn_of_unknown(is_unknown)
        return cls(domains, internal)

    @classmethod
    def nowhere(cls, people: int) -> "Home":
        return cls((), np.ones(people, bool))


def staff_for(
    log: PackedLog, home: Home, automated: np.ndarray, k: int | None, options: FitOptions
) -> "StaffMail":
    """With too few staff for ``k`` groups, a detected home is given up, and then ``automated``."""
    staff = StaffMail.of(log, home, automated)
    if len(staff.rows) >= (k or 2) or (home.internal & ~automated).all():
        return staff.of_active(k, options)
    if home.internal.all():
        logger.warning(
            f"only {len(staff.rows)} people exchange mail apart from the automated addresses, "
            "too few to find the groups in, so those are treated as people."
        )
        return staff_for(log, home, np.zeros_like(automated), k, options)
    problem = f"only {len(staff.rows)} people at home exchange mail with each other"
    if not home.is_detected:
        raise InputError(
            f"{problem}, too few to find the groups in. Name more domains with --home, "
            "or treat everyone alike with --home none."
        )
    logger.warning(f"{problem}, too few for {k} groups, so everyone is treated alike.")
    return staff_for(log, Home.nowhere(log.people), automated, k, options)


def _hashed(domains: tuple[str, ...], unmasked: Unmasked | None) -> tuple[str, ...]:
    if unmasked is not None and unmasked.key is not None:
        return tuple(map(unmasked.key.person, domains))
    if not all(map(is_pseudonym, domains)):
        raise InputError(
            "the log holds pseudonyms, so --home needs their key. Give --pseudonym-key "
            "(pseudonymKey in Python), or leave --home out to have it detected."
        )
    return domains


def _masked_domains(people: pa.Array, unmasked: Unmasked | None) -> pa.Array:
    return (unmasked or Unmasked(list, None)).domains_of(people)


def _is_unknown(domains: pa.Array) -> np.ndarray:
    return domains.to_numpy(zero_copy_only=False) == ""


def _warn_of_unknown(is_unknown: np.ndarray) -> None:
    if count := int(is_unknown.sum()):
        logger.warning(
            f"{count:,} pseudonyms come without the column {masked_domains.COLUMN}, so they count "
            "as staff. Keep that column, or ingest the log again."
        )


def _check_occurs(domains: tuple[str, ...], found: set[str]) -> None:
    absent = [domain for domain in domains if domain not in found]
    problem = f"nobody in the log has an address in {' or '.join(absent)}"
    if len(absent) == len(domains):
        raise InputError(f"{problem}. Correct --home, or leave it out.")
    if absent:
        logger.warning(f"{problem}, which --home names.")


def _detect(
    log: PackedLog, automated: np.ndarray, names: list[str], organisations: np.ndarray
) -> tuple[str, ...]:
    """A journal mailbox at a provider would make every message leave the home."""
    if len(names) == 1:
        return tuple(name for name in names if name and not is_provider(name))
    share = _SAMPLE_ADDRESSES / log.activity.non_zeros

    def sample(blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
        for block in blocks:
            yield 0, block.take(np.flatnonzero(as_uniform(block.hashes()) < share))

    def detect(blocks: Iterator[Block]) -> Iterator[tuple[str, ...]]:
        is_automated, domains, domain_of = known.value
        messages, _ = without(Block.join(list(blocks)), is_automated)
        yield detect_home(messages, domains, domain_of)

    with broadcast(log.spark, (automated, names, organisations)) as known:
        return log.blocks.shuffle(sample, 1).map(detect).collect()[0]


def count_among(log: PackedLog, is_counted: np.ndarray) -> np.ndarray:
    """``messages_among``, over the whole log."""

    def count(block: Block) -> Sums:
        return Sums.of(messages_among(block, counted.value)[:, None])

    with broadcast(log.spark, is_counted) as counted:
        return sum_by_person(log.blocks, log.ranges(8), count, float).tables[0][:, 0]


@dataclass(frozen=True)
class StaffMail:
    """The part of the log ``whole`` that the groups are fitted on."""

    whole: PackedLog
    home: Home
    automated: np.ndarray  # for everyone in ``whole``
    rows: np.ndarray  # the ids of its people in ``whole``
    staff_messages: np.ndarray  # for everyone in ``whole``; see ``StoredModel``

    @classmethod
    def of(cls, log: PackedLog, home: Home, automated: np.ndarray) -> "StaffMail":
        """The staff who exchange mail with other staff. No automated address is among them."""
        staff_messages = count_among(log, home.internal & ~automated)
        return cls(log, home, automated, np.flatnonzero(staff_messages), staff_messages)

    def of_active(self, k: int | None, options: FitOptions) -> "StaffMail":
        """Only those with enough mail, if the variant sets the others aside."""
        if not VARIANTS[options.variant].fits_active_people:
            return self
        count = partial(count_among, self.whole)
        return replace(self, rows=defining_people(self.staff_messages, count, k))

    @property
    def standing(self) -> dict[str, np.ndarray]:
        """The fields of ``StoredModel`` that say who had a say in the groups."""
        return {
            "internal": self.home.internal,
            "staff_messages": self.staff_messages,
            "automated": self.automated,
        }

    @property
    def is_whole(self) -> bool:
        return len(self.rows) == self.whole.people

    @cached_property
    def log(self) -> PackedLog:
        return self.whole if self.is_whole else self.whole.among(self.rows)

    def with_others(self, fitted: Parameters, options: FitOptions) -> Parameters:
        """For all of ``whole``, from the parameters of ``log``, which stay as they are."""
        if self.is_whole:
            return fitted
        is_other = np.ones(self.whole.people, bool)
        is_other[self.rows] = False
        theirs = self.whole.touching(is_other)
        if options.allows_for_bursts:
            theirs.has_replies = self.log.has_replies  # their mail is taken as the fit's was
        among_them, their_mail = (backend_for(log, fitted.k, options) for log in (self.log, theirs))
        deliveries = self.whole.activity.received.sum()
        return with_others(fitted, self.rows, among_them, their_mail, deliveries, options)
