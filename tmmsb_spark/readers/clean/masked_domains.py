"""What tells staff from outsiders among pseudonyms, without showing a domain. No Spark.

A *masked domain* is a person's pseudonym, then the hash of their domain and of each one above it,
with slashes between. A plus marks the domain that an organisation registered; a public provider
gets none. Ingested folders hold these texts, so their form can never change.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.people.domains import is_provider, organisation_of
from tmmsb_spark.people.pseudonyms import PseudonymKey

COLUMN = "masked_domains"  # of a message's people
_ANY_PROVIDER = "gmail.com"  # none can be a home, so one name serves for all


def masked(address: str, key: PseudonymKey) -> str:
    """For the driver alone, which has the list of public suffixes."""
    domain = address.rpartition("@")[2] if "@" in address else ""
    return key.person(address) + (_hashes(domain, key) if domain else "")


@lru_cache(1 << 16)
def _hashes(domain: str, key: PseudonymKey) -> str:
    labels, organisation, parts = domain.split("."), organisation_of(domain), []
    for first in range(len(labels)):
        name = ".".join(labels[first:])
        is_marked = name == organisation and not is_provider(name)
        parts.append("/" + "+" * is_marked + _hash_in(key.person(name)))
    return "".join(parts)


def people_of(domains: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(domains, "/.*", "")


def is_within(domains: pa.Array, home: Sequence[str]) -> np.ndarray:
    """Who is in or below one of the domains that have these pseudonyms."""
    hashes = "|".join(re.escape(_hash_in(name)) for name in home)
    found = pc.match_substring_regex(domains, rf"/\+?({hashes})(/|$)")
    return found.to_numpy(zero_copy_only=False)


def at_home(domains: pa.Array, home: Sequence[str]) -> np.ndarray:
    """As ``domains.at_home`` says it of the addresses."""
    if not home:
        return np.ones(len(domains), bool)
    has_domain = pc.match_substring(domains, "/").to_numpy(zero_copy_only=False)
    return is_within(domains, home) | ~has_domain


def organisations_of(domains: pa.Array) -> tuple[list[str], np.ndarray]:
    """As ``staff.organisations_of``, with pseudonyms for the names."""
    registered = [_organisation(text) for text in domains.to_pylist()]
    names, positions = np.unique(np.array(registered, object), return_inverse=True)
    return names.tolist(), positions


def _organisation(text: str) -> str:
    person, *hashes = text.split("/")
    for part in hashes:
        if part.startswith("+"):
            return person.removesuffix(_hash_in(person)) + part.removeprefix("+")
    return _ANY_PROVIDER if hashes else ""


def _hash_in(pseudonym: str) -> str:
    return pseudonym.rpartition("-")[2]
