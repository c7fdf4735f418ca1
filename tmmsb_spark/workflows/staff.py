"""The staff's mail defines the groups. Everyone else is placed in them afterwards."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from tmmsb_spark.domains import at_home, domains_above, is_provider
from tmmsb_spark.engine.backends import backend_for
from tmmsb_spark.engine.encoding import person_ids
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.reduction import sum_by_person
from tmmsb_spark.engine.shipping import shipped
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block, as_uniform
from tmmsb_spark.inference.continuation import placed
from tmmsb_spark.inference.home import among, detect_home, ids_of, organisations_of
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.sums import PersonSums, Sums
from tmmsb_spark.logs.log import Log
from tmmsb_spark.pseudonyms import PseudonymKey, key_id_of
from tmmsb_spark.storage.model_folder import StoredModel

logger = logging.getLogger(__name__)

_SAMPLE_ADDRESSES = 2_000_000  # of distinct messages, from which the home is detected
_PLACING_PASSES = 8


@dataclass(frozen=True)
class Unmasked:
    """The messages that a log of pseudonyms was made from. A pseudonym shows no domain."""

    messages: DataFrame
    key: PseudonymKey

    @classmethod
    def of(cls, source: Log) -> "Unmasked | None":
        """None for a log that was read without a key."""
        if source.unmasked is None or source.key is None:
            return None
        return cls(source.unmasked.messages, source.key)

    def addresses_of(self, pseudonyms: pa.Array) -> pa.Array:
        """Empty for anyone who is not on these messages."""
        everyone = F.explode(F.concat(F.array("sender"), "recipients"))
        distinct = self.messages.select(everyone).distinct().collect()
        addresses = pa.array([row[0] for row in distinct], pa.string())
        rows = person_ids(pseudonyms, self.key.people(addresses))
        return pa.concat_arrays([addresses, pa.array([""])]).take(rows)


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
        given: tuple[str, ...] | None,
        unmasked: Unmasked | None = None,
        earlier: StoredModel | None = None,
    ) -> "Home":
        """The ``given`` one, or else that of the ``earlier`` model, or else the log's."""
        people = log.census.people
        stored = given and _as_stored(given, unmasked)
        if earlier is not None and (stored is None or set(stored) == set(earlier.home)):
            return cls.continued(people, earlier.home, unmasked, earlier)
        if given == ():
            return cls.nowhere(len(people))
        addresses = people if unmasked is None else unmasked.addresses_of(people)
        domains = given or _detect(log, addresses)
        if given:
            _check_occurs(given, addresses)
        return cls(_as_stored(domains, unmasked), at_home(addresses, domains), given is None)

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
        internal = np.ones(len(people), bool)
        if earlier is not None:
            internal = np.append(earlier.internal, True)[person_ids(people, earlier.people)]
        if unmasked is None:
            logger.warning("pseudonyms show no domain, so every newcomer counts as staff.")
            return cls(domains, internal)
        addresses = unmasked.addresses_of(people)
        plain = [name for name in domains_above(addresses) if unmasked.key.person(name) in domains]
        is_unmasked = addresses.to_numpy(zero_copy_only=False) != ""
        # The stored domains match no address, and keep the home from being empty.
        return cls(domains, np.where(is_unmasked, at_home(addresses, [*plain, *domains]), internal))

    @classmethod
    def nowhere(cls, people: int) -> "Home":
        return cls((), np.ones(people, bool))


def staff_for(log: PackedLog, home: Home, k: int | None) -> tuple[Home, "StaffMail"]:
    """A detected home is given up if its staff are too few for ``k`` groups."""
    staff = StaffMail.of(log, home.internal)
    if staff.is_whole or len(staff.rows) >= (k or 2):
        return home, staff
    problem = f"only {len(staff.rows)} people at home exchange mail with each other"
    if not home.is_detected:
        raise InputError(
            f"{problem}, too few to find the groups in. Name more domains with --home, "
            "or treat everyone alike with --home none."
        )
    logger.warning(f"{problem}, too few for {k} groups, so everyone is treated alike.")
    return staff_for(log, Home.nowhere(log.people), k)


def _as_stored(domains: tuple[str, ...], unmasked: Unmasked | None) -> tuple[str, ...]:
    return domains if unmasked is None else tuple(map(unmasked.key.person, domains))


def _check_occurs(domains: tuple[str, ...], addresses: pa.Array) -> None:
    found = domains_above(addresses) - {""}
    absent = [domain for domain in domains if domain not in found]
    problem = f"nobody in the log has an address in {' or '.join(absent)}"
    if len(absent) == len(domains):
        cause = "" if found else ": its people are ids or pseudonyms"
        raise InputError(f"{problem}{cause}. Correct --home, or leave it out.")
    if absent:
        logger.warning(f"{problem}, which --home names.")


def _detect(log: PackedLog, addresses: pa.Array) -> tuple[str, ...]:
    names, organisations = organisations_of(addresses)
    if len(names) == 1:
        return tuple(name for name in names if name and not is_provider(name))
    share = _SAMPLE_ADDRESSES / log.activity.addresses

    def sample(blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
        for block in blocks:
            yield 0, block.take(np.flatnonzero(as_uniform(block.hashes()) < share))

    def detect(blocks: Iterator[Block]) -> Iterator[tuple[str, ...]]:
        yield detect_home(Block.join(list(blocks)), *known.value)

    with shipped(log.spark, (names, organisations)) as known:
        return log.blocks.shuffle(sample, 1).map(detect).collect()[0]


@dataclass(frozen=True)
class StaffMail:
    """The part of the log ``whole`` that the groups are fitted on."""

    whole: PackedLog
    rows: np.ndarray  # the ids of its people in ``whole``

    @classmethod
    def of(cls, log: PackedLog, internal: np.ndarray) -> "StaffMail":
        """The staff who exchange mail with other staff."""
        people = log.people
        if internal.all():
            return cls(log, np.arange(people))

        def count(block: Block) -> Sums:
            kept, _ = among(block, staff.value)
            activity = kept.sent(people) + kept.received(people)
            return Sums((PersonSums.of(activity[:, None]),), np.zeros(0))

        with shipped(log.spark, np.where(internal, np.arange(people), -1)) as staff:
            (activity,), _ = sum_by_person(log.blocks, log.ranges(8), count, np.int64)
        return cls(log, np.flatnonzero(activity))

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
        rows = ids_of(self.rows, self.whole.people)
        rows[rows < 0] = len(self.rows)
        briefly = replace(options, max_iter=min(options.max_iter, _PLACING_PASSES))
        backend = backend_for(self.whole, fitted.k, options)
        everyone = backend.run(partial(placed, fitted, rows, options=briefly))
        for column in "membership", "popularity", "membership_sd":
            getattr(everyone, column)[self.rows] = getattr(fitted, column)
        return everyone
