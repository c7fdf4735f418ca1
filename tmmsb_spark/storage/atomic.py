"""The one atomic write, on any file system: a reader finds the old or the new output, whole.

A writer takes the target's lock and stages its output in a workspace beside it. It commits by
leaving a journal that names the workspace, moves the output into place, and removes the journal.
Meanwhile the journal leads readers to the workspace. If the writer is killed, the next one
finishes the move.

Nothing is needed of the file system but that a listing shows what has been written.
"""

import errno
import json
import logging
import os
import posixpath
import random
import re
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import Any, TypeVar

from tmmsb_spark.errors import InputError, StorageError
from tmmsb_spark.storage.files import Location, in_threads
from tmmsb_spark.storage.layouts import LAYOUTS

T = TypeVar("T")

LEASE_SECONDS = 120.0  # a lock that was not renewed for this long has lapsed
_RENEWALS = 8  # in one lease
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0  # seconds
_READ_ATTEMPTS = 50
_COPIES_AT_ONCE = 8
_STAGED = "output"  # no leading dot: Spark would not read back from it
# A place that can never be written is the user's error. A full disk is not.
_WRONG_PLACE = (
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENODEV),
    *(errno.ENOTDIR, errno.EEXIST, errno.EINVAL, errno.ENAMETOOLONG, errno.ELOOP),
)

logger = logging.getLogger(__name__)


@contextmanager
def replacement(target: Location, marker: str, check: Callable[[], None]) -> Iterator[Location]:
    """Yield a free name to write to; on success it becomes ``target``.

    ``check`` raises if what is at the target by then may not be replaced. A folder that is being
    copied lacks its ``marker`` file, so that other programs can tell too. Files that are not in
    the marker's layout stay in the folder.
    """
    with at_rest(target) as lock:
        workspace = _workspace(target, lock.token)
        try:
            workspace.make_folder()
            yield workspace / _STAGED
            (workspace / _STAGED).sync()
            check()
            _commit(target, lock, marker)
            _finish(target, lock)
        finally:
            with suppress(OSError):  # the next writer will try again
                if current(target) != workspace / _STAGED:
                    workspace.delete()


@contextmanager
def at_rest(target: Location) -> Iterator["Lock"]:
    """Hold the target's lock, having finished or deleted what killed writers left."""
    with locked(sibling(target, "lock")) as lock:
        abandoned = sibling(target, "new").extensions()
        _finish(target, lock)
        for workspace in abandoned:
            with suppress(OSError):  # it may be another user's
                workspace.delete()
        yield lock


def recover(folder: Location) -> None:
    """The same for every target in a folder that no other job may be writing to."""
    for child in folder.children():
        if journal := re.fullmatch(r"\.(.+)\.tmmsb-swap", child.base):
            with at_rest(folder / journal[1]):
                pass
    for child in folder.children():
        if re.fullmatch(r"\..+\.tmmsb-(new|writer|lock)-[0-9a-f]+", child.base):
            child.delete()


def current(target: Location) -> Location:
    """Where the whole output is now: elsewhere only while it moves, or if its writer was killed."""
    journal = _read_journal(target)
    if journal is None:
        return target
    staged = _workspace(target, journal["writer"]) / _STAGED
    return staged if staged.exists() else target


def read_whole(target: Location, marker: str, read: Callable[[Location], T]) -> T:
    """``read`` the output folder, and again if a writer replaced it meanwhile."""
    for _ in range(_READ_ATTEMPTS):
        folder, before = _stamp(target, marker)
        try:
            result = read(folder)
        except (InputError, OSError):
            if _stamp(target, marker) == (folder, before):
                raise
        else:
            if _stamp(target, marker) == (folder, before):
                return result
    raise StorageError(f"{target} keeps changing. Wait for the jobs that write it.")


def sibling(target: Location, purpose: str) -> Location:
    """A hidden name beside the output, which Spark's and pandas' listings pass over."""
    return target.parent / f".{target.base}.tmmsb-{purpose}"


def _commit(target: Location, lock: "Lock", marker: str) -> None:
    workspace = _workspace(target, lock.token)
    new = set((workspace / _STAGED).names())
    others = set(LAYOUTS[marker].other_files(target) if new else ())
    in_the_way = (others & (new | _folders_of(new))) | (_folders_of(others) & new)
    if in_the_way:
        raise InputError(f"{target / min(in_the_way)} is in the way of the output. Move it away.")
    lock.check()
    journal = workspace / "journal"
    journal.write_json({"writer": lock.token, "marker": marker})
    journal.sync()
    journal.move_to(sibling(target, "swap"))


def _finish(target: Location, lock: "Lock") -> None:
    """Carry out the journal, if there is one. Any step can be done twice."""
    journal, staged = _read_journal(target), current(target)
    if journal is not None and staged != target:
        if staged.is_folder():
            _move_folder(staged, target, journal["marker"], lock)
        elif target.renames_folders:
            staged.move_to(target)
        else:
            staged.copy_to(target)  # an object appears whole or not at all
        target.parent.sync(deep=False)
    sibling(target, "swap").delete()


def _move_folder(staged: Location, target: Location, marker: str, lock: "Lock") -> None:
    if not target.renames_folders or LAYOUTS[marker].other_files(target):
        _copy_folder(staged, target, marker, lock)
        return
    if target.exists():
        target.move_to(staged.parent / f"replaced-{uuid.uuid4().hex}")
    staged.move_to(target)


def _copy_folder(staged: Location, target: Location, marker: str, lock: "Lock") -> None:
    new = set(staged.names())
    (target / marker).delete()
    LAYOUTS[marker].remove(target)
    for folder in sorted({posixpath.dirname(name) for name in new}):
        (target / folder if folder else target).make_folder()

    def copy(name: str) -> None:
        lock.check()
        (staged / name).copy_to(target / name)

    in_threads(copy, sorted(new - {marker}), _COPIES_AT_ONCE)
    if marker in new:
        copy(marker)
    for name in new | _folders_of(new):
        (target / name).sync(deep=False)


def _folders_of(names: Iterable[str]) -> set[str]:
    return {str(folder) for name in names for folder in PurePosixPath(name).parents}


def _workspace(target: Location, token: str) -> Location:
    """Each writer has its own, so one that was taken for dead cannot spoil the next one's."""
    return sibling(target, f"new-{token}")


def _read_journal(target: Location) -> dict[str, Any] | None:
    file = sibling(target, "swap")
    try:
        journal = file.read_json() if file.exists() else None
        if journal is None or re.fullmatch(r"[0-9a-f]+", journal["writer"]):
            return journal
    except (FileNotFoundError, json.JSONDecodeError):  # truncated, so its move never began
        return None
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{file} is damaged. Delete it, and check {target}.")


def _stamp(target: Location, marker: str) -> tuple[Location, list[object]]:
    """Differs between any two outputs. A store's times are too coarse to tell alone."""
    folder = current(target)
    stamp: list[object] = []
    with suppress(OSError):
        stamp.append((folder / marker).read_bytes())
        stamp.append(folder.listing())
    return folder, stamp


@contextmanager
def locked(stem: Location) -> Iterator["Lock"]:
    """Each writes its file first and looks second, so of two at least one steps back."""
    pause = _FIRST_PAUSE
    while True:
        with Lock(stem) as lock:
            if lock.is_alone():
                yield lock
                return
        if pause == _FIRST_PAUSE:
            logger.info(f"Waiting for another run that holds a lock in {stem.parent}")
        time.sleep(random.SystemRandom().uniform(0, pause))  # a user's seed must not align them
        pause = min(2 * pause, _LONGEST_PAUSE)


class Lock:
    """A file, named ``stem`` and a random token, that counts only while its process runs.

    On the owner's machine, ``flock`` on a local file says so at once. From elsewhere, its age does.
    """

    def __init__(self, stem: Location) -> None:
        self.stem, self.token = stem, uuid.uuid4().hex[:12]
        self.file = stem.parent / f"{stem.base}-{self.token}"
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        self._descriptor: int | None = None

    def __enter__(self) -> "Lock":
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
        with suppress(OSError):  # without flock, it is judged by its age
            self._descriptor = os.open(_local_file(self.file), os.O_WRONLY | os.O_CREAT, 0o600)
            if _flock(self._descriptor):
                os.write(self._descriptor, _machine())
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        if self._descriptor is not None:
            os.close(self._descriptor)
        _remove(self.file)

    def is_alone(self) -> bool:
        """Whether all other locks on the stem have lapsed. Those that have are deleted."""
        now = self.check()  # the file system's clock, which may not be ours
        for file in self.stem.extensions():
            if file.path == self.file.path:
                continue
            if _is_held(file, now):
                return False
            with suppress(OSError):  # it may be another user's
                _remove(file)
        return True

    def check(self) -> float:
        """When this lock was last renewed. Raises if another job has found it lapsed."""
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


def _is_held(lock: Location, now: float) -> bool:
    with suppress(OSError), open(_local_file(lock), "r+b") as opened:
        if opened.read() == _machine():
            return not _flock(opened.fileno())
    renewed = lock.modified()
    return renewed is not None and now - renewed < LEASE_SECONDS


def _local_file(lock: Location) -> str:
    """Only a local file takes ``flock``, so a lock elsewhere has a stand-in on this machine."""
    if lock.is_local:
        return lock.path
    return os.path.join(tempfile.gettempdir(), f"tmmsb-lock-{lock.base.rpartition('-')[2]}")


def _remove(lock: Location) -> None:
    lock.delete()
    with suppress(OSError):
        os.remove(_local_file(lock))


def _flock(descriptor: int) -> bool:
    """The system releases it when its process ends, however it ends."""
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
