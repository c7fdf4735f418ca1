"""Keyed hashes that stand for addresses and message ids. No Spark.

A pseudonym reads ``p-<key id>-<hash>`` for a person and ``m-<key id>-<hash>`` for a message. The
hash is the start of an HMAC-SHA-256. As every pseudonym carries its key's id, a log or a model
shows by its people alone which key made it, and pseudonyms are never hashed a second time.

Stored models hold these ids, so the way that they are made can never change.
"""

import hmac
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.errors import InputError

_PERSON = r"p-([0-9a-f]{8})-[0-9a-f]{16}"
_MESSAGE = r"m-([0-9a-f]{8})-[0-9a-f]{32}"
_IS_PERSON, _IS_MESSAGE = re.compile(_PERSON).fullmatch, re.compile(_MESSAGE).fullmatch
_WORD = re.compile(r"""[^\s,;:<>()\[\]"'/\\]+""")


class PseudonymKey:
    """The secret of ``--pseudonym-key``. Its ``id`` may be stored and shown; the secret never."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self.id = self._hash("key", "")[:8]

    def __repr__(self) -> str:
        return f"PseudonymKey(id={self.id})"

    def person(self, address: str) -> str:
        """The pseudonym of a cleaned address, or of any other id of a person."""
        if known := _IS_PERSON(address):
            return self._unchanged(known)
        return f"p-{self.id}-{self._hash('person', address)[:16]}"

    def message(self, message_id: str) -> str:
        if known := _IS_MESSAGE(message_id):
            return self._unchanged(known)
        return f"m-{self.id}-{self._hash('message', message_id)[:32]}"

    def people(self, addresses: pa.Array) -> pa.Array:
        encoded = addresses.dictionary_encode()
        pseudonyms = [self.person(address) for address in encoded.dictionary.to_pylist()]
        return pa.array(pseudonyms, addresses.type).take(encoded.indices)

    def redact(self, value: Any) -> Any:
        """A text, or lists and dicts of texts, with a pseudonym for each word that holds an @."""
        if isinstance(value, dict):
            return {self.redact(name): self.redact(item) for name, item in value.items()}
        if isinstance(value, list):
            return [self.redact(item) for item in value]
        return _WORD.sub(self._redact_word, value) if isinstance(value, str) else value

    def _redact_word(self, match: re.Match[str]) -> str:
        word = match[0].rstrip(".")
        if "@" not in word.strip("@"):
            return match[0]
        return self.person(word.lower()) + match[0][len(word) :]

    def _hash(self, kind: str, text: str) -> str:
        content = f"{kind}:{text}".encode(errors="surrogatepass")
        return hmac.digest(self._secret, content, "sha256").hex()

    def _unchanged(self, pseudonym: re.Match[str]) -> str:
        if pseudonym[1] != self.id:
            raise InputError(
                f"the input holds pseudonyms of the key with id {pseudonym[1]}, and the key given "
                f"has id {self.id}. Give --pseudonym-key the key that the input was written with."
            )
        return pseudonym[0]


def is_pseudonym(name: str) -> bool:
    return bool(_IS_PERSON(name))


def key_id_of(people: pa.Array) -> str | None:
    """The id of the key that these people's pseudonyms come from; None if they have none."""
    pseudonyms = people.filter(pc.match_substring_regex(people, f"^{_PERSON}$"))
    return pseudonyms[0].as_py().split("-")[1] if len(pseudonyms) else None


def check_key(name: object, people: pa.Array, key: PseudonymKey | None) -> None:
    """Refuse a key, or the lack of one, that does not fit the ``people`` of the model ``name``."""
    check_key_id(name, key_id_of(people), key.id if key else None)


def check_key_id(name: object, used: str | None, given: str | None) -> None:
    if used == given:
        return
    if used is None:
        raise InputError(
            f"{name} was made without a pseudonym key, so it knows no pseudonyms. "
            "Leave out --pseudonym-key (pseudonym_key in Python), or fit again with it."
        )
    found = "no key was given" if given is None else f"the key given has id {given}"
    raise InputError(
        f"{name} holds pseudonyms of the key with id {used}, but {found}. "
        "Give --pseudonym-key (pseudonym_key in Python) the key that it was made with."
    )


@contextmanager
def errors_redacted(key: PseudonymKey | None) -> Iterator[None]:
    """With a key, an InputError leaves the block without the addresses that it quoted."""
    try:
        yield
    except InputError as error:
        if key is not None:
            error.args = (key.redact(str(error)),)
            error.__suppress_context__, error.__cause__ = True, None
        raise
