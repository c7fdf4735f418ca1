"""A staff directory, matched to the people of a model."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from tmmsb_spark.analysis.memberships import largest_first
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.errors import InputError, check_options
from tmmsb_spark.people.pseudonyms import PseudonymKey, check_key, errors_redacted
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.directory import NO_VALUE, StaffTable, addresses_in, is_code
from tmmsb_spark.readers.files.small_tables import File
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.model_folder import StoredModel


@dataclass(frozen=True)
class DirectoryOptions:
    """The flags of the same names; docs/directory.md describes them."""

    directory: File | pd.DataFrame | None = None
    address_col: str | None = None
    name_col: str | None = None
    department_col: str | None = None
    encoding: str | None = None
    aliases: File | None = None
    pseudonym_key: File | None = None

    @classmethod
    def of(cls, directory: File | pd.DataFrame | None, options: dict[str, Any]) -> Self:
        """From the keywords of a public function."""
        check_options(options, cls)
        return cls(directory, **options)

    def __post_init__(self) -> None:
        for name in "address_col", "name_col", "department_col", "encoding", "aliases":
            if self.directory is None and getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} needs --directory. Add it.")
        ReadOptions(encoding=self.encoding)  # refuses an unknown one


class Attribute:
    """One column of the directory, such as the department or the office.

    Values that differ only in case, spacing or a full stop are one, under their usual spelling.
    """

    def __init__(self, heading: str, cells: list[str], entries: np.ndarray) -> None:
        texts = [" ".join(cells[row].split()).lstrip("/") if row >= 0 else "" for row in entries]
        spellings: dict[str, str] = {}
        for text, _ in Counter(texts).most_common():
            if _folded(text) not in NO_VALUE:
                spellings.setdefault(_folded(text), text)
        # A bare number would be taken for that of a group.
        self.values = [f"{heading} {t}" if t.isdigit() else t for t in spellings.values()]
        codes = {folded: code for code, folded in enumerate(spellings)}
        self.of_person = np.array([codes.get(_folded(text), -1) for text in texts])  # -1: none

    def by_group(self, groups: np.ndarray, k: int) -> np.ndarray:
        """People counted by group (rows) and value. Those in group -1 are left out."""
        known, size = (self.of_person >= 0) & (groups >= 0), len(self.values)
        places = groups[known] * size + self.of_person[known]
        return np.bincount(places, minlength=k * size).reshape(k, size)


class Directory:
    """What a directory says of a model's people, in the model's order."""

    def __init__(
        self, table: StaffTable, model: StoredModel, given: Aliases, key: PseudonymKey | None
    ) -> None:
        index = {person: row for row, person in enumerate(model.people.to_pylist())}
        aliases = Aliases.recorded(model.info).updated(given.hashed(key))
        shown = key.redact if key else lambda texts: texts

        def people_in(cell: str) -> list[str]:
            return [aliases.person(address, key) for address in addresses_in(cell)]

        for columns in table.address_columns():
            if rows_of := table.rows_of(columns, lambda cell: map(index.get, people_in(cell))):
                break
        else:
            check_key(model.folder, model.people, key)
            raise InputError(
                f"{table.file}: none of its {len(table.rows):,} rows is a person of "
                f"{model.folder}. Name the column that holds the addresses of the log with "
                "--address-col."
            )
        current = {person: table.current(rows) for person, rows in rows_of.items()}
        weights, names = table.weights(), shown(table.names())
        self.entries = np.full(len(index), -1)  # each person's row in the file
        for person, rows in current.items():
            self.entries[person] = max(rows, key=weights.__getitem__)
        self.matched = self.entries >= 0
        self.names = _picked(names, self.entries)
        missing = largest_first(model.sent + model.received, model.internal & ~self.matched)
        self.unmatched = model.people.take(missing).to_pylist()  # staff, the busiest first
        self.matched_staff = int(model.internal.sum()) - len(missing)

        def origin(what: str, positions: list[int]) -> list[str]:
            headings = ", ".join(f"“{safe_label(table.header[at])}”" for at in positions)
            return [f"{what} are from {headings}."] if positions else []

        notes = origin("Addresses", columns) + origin("Names", table.name_columns)
        self.managers: Attribute | None = None
        if table.manager_columns:
            managers = Attribute("Manager", shown(_managers(table, people_in)), self.entries)
            self.managers = managers if managers.values else None
            notes += origin("Managers", table.manager_columns)
        self.department, self.departments = None, [""] * len(index)
        if chosen := table.department_columns:
            cells = shown(table.column(chosen[0]))
            department = Attribute("Dept.", cells, self.entries)
            self.department = department if department.values else None
            self.departments = _picked(department.values, department.of_person)
            notes += origin("Departments", chosen)
            if several := sum(len({cells[row] for row in rows}) > 1 for rows in current.values()):
                rule = "with the largest weight" if any(weights) else "listed first"
                notes.append(f"People in several departments, put in the one {rule}: {several:,}.")
        if self.department is None:
            notes.append("No departments were found; name their column with --department-col.")
        self.notes = shown(notes)
        self.traits = [
            Attribute(table.header[at], shown(table.column(at)), self.entries)
            for at in table.trait_columns()
        ]
        used = set(chain.from_iterable(rows_of.values()))
        without_mail = [
            names[row] or next((p for at in columns for p in people_in(cells[at])), "(no address)")
            for row, cells in enumerate(table.rows)
            if row not in used
        ]
        self.without_mail = list(dict.fromkeys(without_mail))

    def with_values(self, rewrite: Callable[[str], str]) -> "Directory":
        """A copy in which each department, trait and manager is rewritten."""
        other = copy(self)
        other.department, other.traits = deepcopy((self.department, self.traits))
        other.managers = deepcopy(self.managers)
        for attribute in filter(None, [other.department, other.managers, *other.traits]):
            attribute.values = [rewrite(value) for value in attribute.values]
        return other


def check_directory(options: DirectoryOptions) -> None:
    """What can be checked without a model, so that no long fit is made in vain."""
    if options.directory is not None:
        with errors_redacted(read_key(options.pseudonym_key)):
            _read_table(options.directory, options)


def read_directory(model: StoredModel, options: DirectoryOptions) -> Directory | None:
    """None if no directory is named. A pseudonym key is checked against the model either way."""
    key = read_key(options.pseudonym_key)
    if key is not None:
        check_key(model.folder, model.people, key)
    if options.directory is None:
        return None
    with errors_redacted(key):
        table = _read_table(options.directory, options)
        return Directory(table, model, Aliases.given(options.aliases), key)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def _read_table(directory: File | pd.DataFrame, options: DirectoryOptions) -> StaffTable:
    columns = options.address_col, options.name_col, options.department_col
    return StaffTable(directory, *columns, options.encoding)


def _managers(table: StaffTable, people_in: Callable[[str], list[str]]) -> list[str]:
    """Each row's manager by name. An id serves where there is no name, or two share one."""
    names, own_ids = table.names(), table.own_ids()

    def label(manager: int | str) -> tuple[str, str]:
        if isinstance(manager, int):
            return names[manager], next(iter(people_in(own_ids[manager])), "")
        if "@" in manager or is_code(manager) or " " not in manager:
            return "", next(iter(people_in(manager)), "")
        return manager, ""

    managers = table.managers()
    labels = {manager: label(manager) for manager in set(managers)}
    bearers = Counter(name.casefold() for name, _ in set(labels.values()))
    texts = {
        manager: f"{name} ({own})" if name and own and bearers[name.casefold()] > 1 else name or own
        for manager, (name, own) in labels.items()
    }
    return [texts[manager] for manager in managers]


def _picked(texts: list[str], positions: np.ndarray) -> list[str]:
    return [texts[position] if position >= 0 else "" for position in positions.tolist()]
