"""Name groups and divisions after what sets their members apart, or else after leading members."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from tmmsb_spark.analysis.directory import Attribute, Directory
from tmmsb_spark.analysis.divisions import LETTERS
from tmmsb_spark.analysis.memberships import largest_first
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.errors import InputError
from tmmsb_spark.people.domains import domains_of
from tmmsb_spark.readers.files.small_tables import read_rows
from tmmsb_spark.storage.model_folder import StoredModel

GroupNames = str | os.PathLike[str] | Mapping[int, str]

_CHANCE = 0.01  # a value marks a group if so many members would have it less often by chance
_LEAST_PART = 0.2  # of a group, for a department in its name
_MOST_PARTS = 3
_MOST_HAVE_IT = 0.7  # of a group, for any other value in its name
_LONGEST_PART = 40


class _Mark(NamedTuple):
    value: str
    members: int  # of the group who have it
    group_size: int
    holders: int  # who have it, in any group
    stands_out: bool  # by Fisher's exact test

    @property
    def share(self) -> float:
        return self.members / self.group_size

    @property
    def f_measure(self) -> float:
        """High if most members have the value, and few others do."""
        return 2 * self.members / (self.group_size + self.holders)


def read_group_names(source: GroupNames | None, k: int | None) -> dict[int, str]:
    """From a table of ``group,name``, such as an edited groups.csv, or from a mapping.

    Without ``k``, the groups are still to be fitted and any number will do.
    """
    if isinstance(source, str | os.PathLike):
        rows = [(f"{source}, line {line}", cells) for line, cells in read_rows(source)]
        if rows and rows[0][1][0].lower() == "group":
            del rows[0]
    else:
        rows = [("group_names", [str(group), name]) for group, name in dict(source or {}).items()]
    names: dict[int, str] = {}
    for where, (group, *rest) in rows:
        if not (group.isdecimal() and rest):
            raise InputError(f"{where}: expected a group's number, and then its name.")
        if k is not None and int(group) >= k:
            raise InputError(f"{where}: the model has groups 0 to {k - 1} only. Remove {group}.")
        if int(group) in names:
            raise InputError(f"{where}: group {group} is named twice. Keep one name.")
        names[int(group)] = safe_label(rest[0], 3 * _LONGEST_PART)
    return {group: name for group, name in names.items() if name}


class Names:
    """With ``fewest``, a name uses no person, and no value that fewer of the members have."""

    def __init__(
        self,
        model: StoredModel,
        directory: Directory | None,
        traffic: Traffic,
        fewest: int,
        given: Mapping[int, str],
    ) -> None:
        self._model, self._directory, self._traffic = model, directory, traffic
        self._fewest, self._given = fewest, given
        found = enumerate(self._of_units(traffic.main, model.parameters.k))
        self.of_groups = [given.get(group) or name or f"Group {group}" for group, name in found]

    def of_divisions(self, division: np.ndarray) -> list[str]:
        """One with a single group, or whose largest group the user has named, follows that name."""
        main = self._traffic.main
        names = self._of_units(np.where(main >= 0, division[main], -1), division.max() + 1)
        for number, name in enumerate(names):
            largest, *others = largest_first(self._traffic.members, division == number).tolist()
            if not others:
                name = self.of_groups[largest]
            elif largest in self._given:
                rest = self.of_groups[others[0]] if len(others) == 1 else "others"
                name = f"{self._given[largest]} and {rest}"
            names[number] = name or f"Division {LETTERS[number]}"
        return names

    def _of_units(self, unit: np.ndarray, count: int) -> list[str]:
        """For the units that people are in; empty for one with neither a mark nor a leader."""
        model, directory = self._model, self._directory
        names = _from_directory(unit, count, directory, self._fewest) if directory else [""] * count
        if self._fewest:
            return names
        uses, domain = Counter(names), f"@{_usual_domain(model)}"
        mail = self._traffic.messages * model.parameters.membership.max(axis=1)
        for number in range(count):
            leaders = labels_of(model, directory, largest_first(mail, unit == number)[:2].tolist())
            short = [safe_label(one.removesuffix(domain) or one, _LONGEST_PART) for one in leaders]
            if short and not names[number]:
                names[number] = f"Around {' and '.join(short)}"
            elif short and uses[names[number]] > 1:
                names[number] += f" (around {short[0]})"
        return names


def name_groups(
    model: StoredModel, directory: Directory | None, given: Mapping[int, str] | None = None
) -> list[str]:
    return Names(model, directory, Traffic(model), 0, given or {}).of_groups


def labels_of(model: StoredModel, directory: Directory | None, rows: Sequence[int]) -> list[str]:
    """Each person's name, or else their address."""
    addresses = [model.people[row].as_py() for row in rows]
    names = [directory.names[row] if directory else "" for row in rows]
    # A bare number would be taken for that of a group.
    return [name or "#" * a.isdigit() + a for name, a in zip(names, addresses, strict=True)]


def _usual_domain(model: StoredModel) -> str:
    """That of over half of the active staff, which goes without saying; empty if there is none."""
    counts = domains_of(model.people.filter(model.active)).value_counts()
    domains, people = counts.field("values"), counts.field("counts").to_numpy()
    return "".join(domains.filter(people > people.sum() / 2).to_pylist())


def _from_directory(main: np.ndarray, k: int, directory: Directory, fewest: int) -> list[str]:
    attributes = list(directory.traits)
    if directory.managers and not fewest:
        teams = copy(directory.managers)
        teams.values = [f"Team of {manager}" for manager in teams.values]
        attributes.append(teams)
    fewest = max(fewest, 2)
    departments = _marks(main, k, [directory.department] if directory.department else [], fewest)
    traits = _marks(main, k, attributes, fewest)
    names = [_name(*marks) for marks in zip(departments, traits, strict=True)]
    for name, count in Counter(names).items():
        if name and count > 1:  # what tells these namesakes from each other?
            namesakes = [group for group in range(k) if names[group] == name]
            among = np.where(np.isin(main, namesakes), main, -1)
            differences = _marks(among, k, attributes, fewest)
            for group in namesakes:
                if trait := _best(differences[group]):
                    names[group] += f" ({trait.value})"
    return names


def _name(departments: list[_Mark], traits: list[_Mark]) -> str:
    """The departments that most members are in, unless a team or an office fits them better."""
    parts = sorted(departments, key=lambda mark: -mark.members)[:_MOST_PARTS]
    trait = _best(traits)
    if not any(part.stands_out for part in parts):
        return trait.value if trait else ""
    joined = parts[0]._replace(
        value=" + ".join(part.value for part in parts),
        members=sum(part.members for part in parts),
        holders=sum(part.holders for part in parts),
    )
    is_one_department = len(parts) == 1 and joined.share >= 0.5
    if trait and trait.f_measure >= joined.f_measure and not is_one_department:
        return trait.value
    return joined.value if joined.share >= 0.5 else f"{joined.value} and others"


def _best(traits: list[_Mark]) -> _Mark | None:
    usual = [trait for trait in traits if trait.stands_out and trait.share >= _MOST_HAVE_IT]
    return max(usual, key=lambda trait: trait.f_measure, default=None)


def _marks(main: np.ndarray, k: int, attributes: list[Attribute], fewest: int) -> list[list[_Mark]]:
    """For each group, the values that are common among its members."""
    from scipy.stats import hypergeom  # slow to import, and only a directory needs it

    marks: list[list[_Mark]] = [[] for _ in range(k)]
    for attribute in attributes:
        counts = attribute.by_group(main, k)
        sizes, holders = counts.sum(axis=1), counts.sum(axis=0)
        is_common = (counts >= fewest) & (counts >= _LEAST_PART * sizes[:, None])
        # A value that is known for a few members says little of the others.
        is_common &= (sizes >= _LEAST_PART * np.bincount(main[main >= 0], minlength=k))[:, None]
        for group, value in np.argwhere(is_common):
            members, size = counts[group, value], sizes[group]
            chance = hypergeom.sf(members - 1, sizes.sum(), holders[value], size)
            text = safe_label(attribute.values[value], _LONGEST_PART)
            marks[group].append(_Mark(text, members, size, holders[value], chance < _CHANCE))
    return marks
