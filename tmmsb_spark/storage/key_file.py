"""The file of ``--pseudonym-key``, on any store."""

import codecs
import errno
import os

from tmmsb_spark.errors import InputError, is_transient
from tmmsb_spark.people.pseudonyms import PseudonymKey
from tmmsb_spark.storage.files import Location

KeyFile = str | os.PathLike[str]

_FEWEST_BYTES, _MOST_BYTES = 16, 65_536


def read_key(path: KeyFile | None) -> PseudonymKey | None:
    """The key in a file, or None for no file."""
    if path is None:
        return None
    try:
        with Location.of(path).open() as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        if is_transient(error):
            raise
        # The path is not repeated: it may be the secret itself, given by mistake.
        cause = os.strerror(error.errno or errno.EINVAL)
        raise InputError(
            f"the file of --pseudonym-key cannot be read: {cause}. "
            "Give the path of a file that holds the key."
        ) from None
    secret = _as_typed(content)
    if len(secret) < _FEWEST_BYTES or len(content) > _MOST_BYTES:
        raise InputError(
            f"{os.fspath(path)}: a pseudonym key needs {_FEWEST_BYTES} to {_MOST_BYTES:,} "
            "characters. Make one with 'openssl rand -hex 32 > pseudonym.key'."
        )
    return PseudonymKey(secret)


def _as_typed(content: bytes) -> bytes:
    """Without what an editor or a shell adds: a byte-order mark, UTF-16, a final line break."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).strip()
