"""The one way to write output: build it beside its place, then swap it in whole."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from tmmsb_spark.errors import InputError, UnknownFileSystem
from tmmsb_spark.storage.files import TABLE_PREFIX, Location, is_remote
from tmmsb_spark.storage.swap import check_at_rest, replacement


@dataclass(frozen=True)
class OutputKind:
    """How to recognise a job's own output, the only thing that ``--overwrite`` may replace.

    A folder holds a file named ``marker``. A single file has that text near its start.
    """

    description: str
    marker: str
    is_file: bool = False

    def matches(self, location: Location) -> bool:
        if not self.is_file:
            return location.is_folder() and (location / self.marker).exists()
        if location.is_folder():
            return False
        with location.open() as file:
            return self.marker.encode() in file.read(4096)


class Output:
    """A job's destination. Making one checks it, so do that before any long work."""

    def __init__(
        self,
        path: str | Location,
        kind: OutputKind,
        overwrite: bool = False,
        inputs: Iterable[str] = (),
        check: Callable[[], None] = lambda: None,  # raises if the job may no longer write
    ) -> None:
        self.location, self.kind, self.overwrite = Location.to_write(path), kind, overwrite
        self._check = check
        for name in inputs:
            if holds(self.location, name):
                raise refusal(f"{self.location}: the output would replace the input {name}")
        self._check_place()
        check_at_rest(self.location, self._check_existing)

    @contextmanager
    def staged(self) -> Iterator[Location]:
        """Yield an empty folder (or a file's name) to write; it becomes the output on success."""
        with replacement(self.location, self.kind.marker, self._check_existing) as staging:
            if not self.kind.is_file:
                staging.make_folder()
            yield staging
            self._check()

    def _check_place(self) -> None:
        if not self.location.is_local:
            if "/" not in self.location.path.rstrip("/"):
                raise InputError(
                    f"{self.location} is a whole bucket or file system. "
                    "Name a folder in it as --output."
                )
            return
        folder = os.path.dirname(self.location.path)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise refusal(f"{self.location}: {folder} is not a folder that you can write to")

    def _check_existing(self) -> None:
        existing, kind = self.location, self.kind
        empty_folder = not kind.is_file and existing.is_folder() and not existing.children()
        if existing.exists() and not empty_folder:
            check_replaceable(existing, kind.description, kind.matches(existing), self.overwrite)


def check_replaceable(name: object, description: str, is_such: bool, overwrite: bool) -> None:
    """What exists is replaced only if it is of the job's own kind, and only when asked."""
    if not is_such:
        raise refusal(
            f"{name} exists and is not {description}, so even --overwrite will not replace it"
        )
    if not overwrite:
        raise InputError(
            f"{name} already exists. Pass --overwrite to replace it, or choose another --output."
        )


def refusal(cause: str) -> InputError:
    return InputError(f"{cause}. Choose another --output.")


def holds(folder: Location, name: str) -> bool:
    """Whether an input is the folder or lies in it, however either is spelled."""
    if name.startswith(TABLE_PREFIX) or (is_remote(name) and folder.is_local):
        return False
    if folder.needs_jvm or not is_remote(name):
        with suppress(UnknownFileSystem):  # whoever reads it will say so
            name = Location.of(name).uri
    return f"{name}/".startswith(folder.uri.rstrip("/") + "/")
