"""Find the automated addresses of a packed log, and apply what the user says of them."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.reduction import sum_by_person
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.automated import (
    has_suspects,
    journals,
    message_traffic,
    pair_traffic,
    signs_of,
)
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.sums import Sums
from tmmsb_spark.people.pseudonyms import is_pseudonym, key_id_of
from tmmsb_spark.readers.clean.arrays import matching
from tmmsb_spark.readers.clean.filters import exclusion_pattern
from tmmsb_spark.storage.key_file import KeyFile, read_key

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
