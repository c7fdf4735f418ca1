"""What a report may state, and how well refits support each statement."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tmmsb_spark.analysis.direction import Direction, Link, lopsided_links
from tmmsb_spark.analysis.directory import Attribute, Directory
from tmmsb_spark.analysis.memberships import MEMBER_SHARE, spanners
from tmmsb_spark.analysis.org_chart import OrgChart
from tmmsb_spark.analysis.people import key_people
from tmmsb_spark.analysis.stability import REFITS, refits
from tmmsb_spark.analysis.text import percent, safe_label
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.storage.model_folder import StoredModel

LEAST_SUPPORT = 0.9
# Refits draw pairs one by one, where real mail comes in busy weeks. So a leader needs a margin.
_CLEAR_LEAD = 1.25
_CLEAR_SHARE = 0.5  # standard errors; a share right at the limit is under it next time
_PARTS_NAMED = 3
_HABITS = {
    "opens": ("mostly_opens", " opens most of its threads with other groups."),
    "answers": ("mostly_answers", " mostly answers: other groups open most of its threads."),
    "reads": ("mostly_reads", " is mostly written to, and seldom answers."),
}


class Group(NamedTuple):
    number: int


class Person(NamedTuple):
    row: int  # in the model


Part = str | Group | Person


@dataclass(frozen=True)
class Finding:
    kind: str
    subject: Hashable  # a refit bears the finding out if it has one of this kind and subject
    sentence: tuple[Part, ...]
    support: float = 0.0

    @property
    def people(self) -> list[int]:
        return [part.row for part in self.sentence if isinstance(part, Person)]

    @property
    def groups(self) -> list[int]:
        return [part.number for part in self.sentence if isinstance(part, Group)]


def supported_findings(
    model: StoredModel, traffic: Traffic, directory: Directory | None, fewest: int
) -> tuple[list[Finding], np.ndarray]:
    """The findings that hold, and each person's stability, from the same refits."""
    times_found: Counter[Hashable] = Counter()
    times_kept = np.zeros(len(model.people))
    main = model.parameters.groups
    for refit in refits(model):
        found = candidates(refit, Traffic(refit), directory, fewest)
        times_found.update({(finding.kind, finding.subject) for finding in found})
        times_kept += refit.parameters.groups == main
    findings = [
        replace(finding, support=times_found[finding.kind, finding.subject] / REFITS)
        for finding in candidates(model, traffic, directory, fewest)
    ]
    return [f for f in findings if f.support >= LEAST_SUPPORT], times_kept / REFITS


def candidates(
    model: StoredModel, traffic: Traffic, directory: Directory | None, fewest: int = 0
) -> list[Finding]:
    """All that one grouping suggests; of each kind, what concerns the most mail comes first.

    With ``fewest``, those that name no person rest on that many people.
    """
    if model.parameters.k == 1 or not model.active.any():
        return []
    found = [*_busiest(traffic, fewest), *_direction(model, traffic, fewest)]
    found += [*_key_people(model, traffic), *_spanners(model, traffic)]
    if directory and directory.department:
        found += _departments(model, directory.department, traffic, fewest)
    if directory and directory.managers and not fewest:
        found += _teams(model, directory.managers, traffic)
    return found


def _busiest(traffic: Traffic, fewest: int) -> Iterator[Finding]:
    is_large = traffic.members >= fewest
    between = traffic.between * np.outer(is_large, is_large)
    if (group := _clear_leader(between.sum(axis=1))) is not None:
        share = percent(between[group].sum() / between.sum())
        sends = f" is the busiest group: it sends {share} of the messages among active staff."
        yield Finding("busiest_group", group, (Group(group), sends))
    if (cell := _clear_leader(np.triu(between + between.T, 1).ravel())) is not None:
        first, second = divmod(cell, len(between))
        if traffic.rests_on(fewest)[[first, second], [second, first]].all():
            ends = Group(first), " and ", Group(second), "."
            yield Finding("busiest_link", cell, ("The busiest link is between ", *ends))


def _clear_leader(amounts: np.ndarray) -> int | None:
    second, first = np.sort(amounts)[-2:]
    return int(amounts.argmax()) if second and first > _CLEAR_LEAD * second else None


def _direction(model: StoredModel, traffic: Traffic, fewest: int) -> Iterator[Finding]:
    if not model.table("openings"):
        for link in lopsided_links(traffic, fewest):
            yield _lopsided("sends_more", link, "sends", "messages", "sent")
        return
    direction = Direction(model, fewest)
    for link in direction.links:
        yield _lopsided("one_way", link, "opens", "threads", "opened")
    for habit, (kind, words) in _HABITS.items():
        for group in direction.that_mostly(habit):
            yield Finding(kind, group, (Group(group), words))


def _lopsided(kind: str, link: Link, verb: str, things: str, done: str) -> Finding:
    back = "" if link.back is None else f", against {link.back:,.0f} {done} the other way"
    amount = f" {verb} {link.threads:,.0f} {things} to "
    sentence: tuple[Part, ...] = Group(link.source), amount, Group(link.target), f"{back}."
    if link.opener is not None:
        sentence += " ", Person(link.opener), f" {verb} most of them."
    return Finding(kind, (link.source, link.target), sentence)


def _key_people(model: StoredModel, traffic: Traffic) -> Iterator[Finding]:
    for link in key_people(model, traffic):
        first, second = link.groups
        who = _listed([(Person(person),) for person in link.people])
        on = f" {'is' if len(link.people) == 1 else 'are'} on {percent(link.share)} of the "
        between = f"{on}{link.messages:,.0f} messages between "
        sentence = *who, between, Group(first), " and ", Group(second), "."
        yield Finding("key_person", (link.groups, link.people[0]), sentence)


def _spanners(model: StoredModel, traffic: Traffic) -> Iterator[Finding]:
    found = spanners(model, traffic.messages)
    shares = found[:, 0], found[:, 2]
    least = model.parameters.membership[shares] - _CLEAR_SHARE * model.membership_sd[shares]
    for person, first, second in found[least >= MEMBER_SHARE].tolist():
        sentence = Person(person), " works in both ", Group(first), " and ", Group(second), "."
        yield Finding("spans_groups", person, sentence)


def _departments(
    model: StoredModel, department: Attribute, traffic: Traffic, fewest: int
) -> Iterator[Finding]:
    chart = OrgChart(model, department, traffic, fewest)
    names = [safe_label(name, 60) for name in department.values]
    for split in chart.split():
        start = f"{names[split.whole]} is split into parts that keep to themselves: "
        yield Finding("split_department", split.whole, (start, *_in_groups(split.parts), "."))
    for group in chart.cross_cutting():
        parts = [(f"{people:,} from {names[part]}",) for part, people in group.parts[:_PARTS_NAMED]]
        across = " works as one team across departments: "
        sentence = Group(group.whole), across, *_listed(parts), "."
        yield Finding("across_departments", group.whole, sentence)
    for found in chart.elsewhere():
        listed = f" is listed in {names[found.department]}, but works with "
        yield Finding(
            "elsewhere", found.person, (Person(found.person), listed, Group(found.group), ".")
        )


def _teams(model: StoredModel, managers: Attribute, traffic: Traffic) -> Iterator[Finding]:
    for split in OrgChart(model, managers, traffic).split():
        manager = safe_label(managers.values[split.whole], 60)
        start = f"The team of {manager} is split into parts that keep to themselves: "
        yield Finding("split_team", split.whole, (start, *_in_groups(split.parts), "."))


def _in_groups(parts: list[tuple[int, int]]) -> list[Part]:
    return _listed([(f"{people:,} in ", Group(group)) for group, people in parts[:_PARTS_NAMED]])


def _listed(items: list) -> list[Part]:
    """As "a, b and c"."""
    parts = list(items[0])
    for place, item in enumerate(items[1:], 2):
        parts += [" and " if place == len(items) else ", ", *item]
    return parts
