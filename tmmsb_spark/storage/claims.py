"""Tell running writers from killed ones, and let one at a time go ahead, on any file system.

Nothing is needed of the file system but that a listing shows what has been written.
"""

import errno
import logging
import os
import random
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tmmsb_spark.errors import InputError, StorageError
from tmmsb_spark.storage.files import Location

LEASE_SECONDS = 120.0  # a claim that was not renewed for this long has lapsed
_RENEWALS = 8  # in one lease
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0  # seconds
# A place that can never be written is the user's fault. A full disk is not.
_WRONG_PLACE = (
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENODEV),
    *(errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.ENAMETOOLONG, errno.ELOOP),
)

logger = logging.getLogger(__name__)


class Claim:
    """A file, named ``stem`` and a random ending, that counts only while its process runs.

    On the owner's machine a lock on a local file says so at once. From elsewhere, its age does.
    """

    def __init__(self, stem: Location) -> None:
        self.stem = stem
        self.file = stem.parent / f"{stem.base}-{uuid.uuid4().hex[:12]}"
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        self._descriptor: int | None = None

    def __enter__(self) -> "Claim":
        folder = self.file.parent
        try:
            if not folder.exists():
                folder.make_folder()
            self.file.write_bytes(b"")
        except OSError as error:
            if error.errno not in _WRONG_PLACE:
                raise
            raise InputError(
                f"{folder}: cannot write here ({error.strerror}). Choose another place."
            ) from None
        with suppress(OSError):  # without the lock, the claim is judged by its age
            self._descriptor = os.open(_lock_file(self.file), os.O_WRONLY | os.O_CREAT, 0o600)
            if _lock(self._descriptor):
                os.write(self._descriptor, _machine())
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        if self._descriptor is not None:
            os.close(self._descriptor)
        _remove(self.file)

    def rivals(self) -> list[Location]:
        """The other claims on this stem that still count. Those that have lapsed are deleted."""
        now = self.check()  # the file system's clock, which may not be ours
        running = []
        for file in self.stem.extensions():
            if file.path == self.file.path:
                continue
            if _counts(file, now):
                running.append(file)
            else:
                with suppress(OSError):  # it may be another user's
                    _remove(file)
        return running

    def check(self) -> float:
        """When this claim was last renewed. Raises if a rival has found it lapsed."""
        renewed = self.file.modified()
        if renewed is None:
            raise StorageError(
                f"{self.file} was removed while this job was writing, perhaps by another job "
                "that took it for dead."
            )
        return renewed

    def _keep_renewing(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(OSError):  # the next try may work, and check() tells if none did
                if self.file.is_local:
                    os.utime(self.file.path)
                elif self.file.exists():
                    self.file.write_bytes(b"")


@contextmanager
def sole_claim(stem: Location) -> Iterator[Claim]:
    """Each claims first and looks second, so of two that overlap at least one steps back."""
    pause = _FIRST_PAUSE
    while True:
        with Claim(stem) as claim:
            if not claim.rivals():
                yield claim
                return
        if pause == _FIRST_PAUSE:
            logger.info(f"Waiting for another run that holds a lock in {stem.parent}")
        time.sleep(random.SystemRandom().uniform(0, pause))  # a user's seed must not align them
        pause = min(2 * pause, _LONGEST_PAUSE)


def _counts(file: Location, now: float) -> bool:
    with suppress(OSError), open(_lock_file(file), "r+b") as opened:
        if opened.read() == _machine():
            return not _lock(opened.fileno())
    renewed = file.modified()
    return renewed is not None and now - renewed < LEASE_SECONDS


def _lock_file(claim: Location) -> str:
    """Only a local file can be locked, so a claim elsewhere has a stand-in on this machine."""
    if claim.is_local:
        return claim.path
    return os.path.join(tempfile.gettempdir(), f"tmmsb-claim-{claim.base.rpartition('-')[2]}")


def _remove(claim: Location) -> None:
    claim.delete()
    with suppress(OSError):
        os.remove(_lock_file(claim))


def _lock(descriptor: int) -> bool:
    """The system drops the lock when its process ends, however it ends."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _machine() -> bytes:
    """Some network mounts keep their locks to each machine."""
    return socket.gethostname().encode() + b"\n"
