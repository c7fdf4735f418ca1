"""Merge the events of one message: its rows, its copies and its expanded lists. No Spark.

Some logs replace a list by its members without saying which address was the list. That shows only
once the rows of a message are together.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.inference.block import scrambled_ids
from tmmsb_spark.people.identities import true_id
from tmmsb_spark.readers.clean.addresses import clean_address
from tmmsb_spark.readers.clean.arrays import (
    Pairs,
    any_repeat,
    coded,
    each_distinct,
    flags,
    listed,
    looked_up,
    nulled,
)
from tmmsb_spark.readers.clean.events import Events, Route, others
from tmmsb_spark.readers.records import DROPS, JOINED, PLACE, ROW_DROPS

# Where the rows of one message id lie days apart, each long pause starts another message.
_REUSED_ID_SPAN, _REUSED_ID_PAUSE = 36 * 3600e6, 20 * 3600e6  # microseconds
_NO_DROP = len(DROPS) + 1

DELIVERS, EXPANDS = 1, 2  # a row's ``stage``

# The envelope senders of Mailman, ezmlm, mlmmj, Sympa, LISTSERV and Google Groups.
_MANAGER = r"^(?:owner-([^@]+)|([^@]+?)(?:[-+](?:bounces?|return|owner)(?:[-+][^@]*)?|\+bnc\w+))@"
_LIST_NAME = re.compile(_MANAGER).sub


def merged(events: Events) -> Events:
    """One row a message, in the order of the log, with its earliest time and all its recipients.

    Rows are one message if they share id and sender, and were not sent days apart. Without an
    id, they are if they share sender, recipients and time of day.
    """
    if any_repeat(events["key"][flags(events.column("id").is_valid())]):
        events = _united(events)
    is_bounce = (events["return_path"] < 0) & (events["drop"] == 0)
    events = events.changed(drop=np.where(is_bounce, DROPS["bounce"], events["drop"]))
    return _without_copies(_without_lists(events))


def _without_lists(events: Events) -> Events:
    replaced = events.pairs("replaced")
    if not len(replaced.rows):
        return events
    # A list stays where the log shows none of its members.
    everyone = events.pairs("recipients")
    has_members = everyone.without(replaced).sizes(len(events)) > 0
    return events.changed(recipients=everyone.without(replaced.at(has_members[replaced.rows])))


def _without_copies(messages: Events) -> Events:
    """Of equal messages without an id the first stays, and stands for the rows of them all."""
    keys = messages["key"]
    has_no_id = flags(pc.starts_with(messages.column("id"), JOINED).fill_null(True))
    own = np.flatnonzero(has_no_id & (keys != 0))
    if not any_repeat(keys[own]):
        return messages
    own = own[pd.Series(keys[own]).duplicated(keep=False).to_numpy()]
    own = own[np.lexsort([messages[name][own] for name in PLACE[::-1]])]
    alike, audiences = messages.take(own), np.zeros(len(own), np.uint64)
    recipients = alike.pairs("recipients")
    np.add.at(audiences, recipients.rows, scrambled_ids(recipients.values))  # in any order
    content = [alike["key"], alike["sender"], alike["drop"], audiences]
    original = np.arange(len(messages))
    original[own] = pd.Series(own).groupby(content).transform("first")
    rows = np.bincount(original, messages["rows"], len(messages)).astype(np.int32)
    codes = np.zeros(len(messages), np.int8)
    np.maximum.at(codes, original, messages["reply"])
    return messages.changed(rows=rows, reply=codes).where(original == np.arange(len(messages)))


def _united(events: Events) -> Events:
    events = events.with_names_in_order()  # so that no result depends on how the log was split
    # A message takes the place of its first row, and never that of a reply.
    events = events.take(np.lexsort([*(events[name] for name in PLACE[::-1]), events["rows"] == 0]))
    # A list manager hands a post back under its own bounce address, perhaps days later.
    managed = _managed_lists(events.names)
    is_relayed = looked_up(flags(managed.is_valid()), events["sender"], False)
    if is_relayed.any():
        events = events.changed(
            is_stand_in=events["is_stand_in"] | is_relayed, follows=events["follows"] | is_relayed
        )
    rows = _in_messages(events)
    order, starts = rows.index.to_numpy(), np.flatnonzero(rows.opens)

    def over_rows(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        return operation.reduceat(values[order], starts)

    message = np.empty(len(events), np.int64)
    message[order] = rows.opens.cumsum() - 1

    def gathered(name: str, *more: Pairs) -> Pairs:
        own, values = events.pairs(name)
        pairs = Pairs.joined(Pairs(message[own], values), *more)
        return pairs.at(np.argsort(pairs.keys))

    undelivered = _never_delivered(events, message)
    events = replace(events, routes=events.routes | _namesakes(events, message, undelivered))

    # A refusal does not undo an acceptance, nor a null return path one that another row shows.
    drop = events["drop"]
    counts = ~np.isin(drop, ROW_DROPS)
    has_counted = over_rows(np.logical_or, counts)
    worst = over_rows(np.minimum, np.where(counts & (drop > 0), drop, _NO_DROP)) % _NO_DROP
    paths = events["return_path"] * counts
    has_path = over_rows(np.maximum, paths) > 0
    first, senders = over_rows(np.minimum, np.arange(len(events))), rows.sender.to_numpy()[starts]
    is_sent_later = (drop == DROPS["draft"]) & has_counted[message]
    messages = events.take(first).changed(
        time=over_rows(np.fmin, np.where(is_sent_later, np.nan, events["time"])),
        sender=senders,
        recipients=others(gathered("recipients"), senders),
        replaced=gathered("replaced", undelivered, _handed_back(events, message, managed)),
        rewritten=gathered("rewritten"),
        drop=np.where(has_counted, worst, drop[first]),
        return_path=np.where(has_path, 1, over_rows(np.minimum, paths)),
        reply=over_rows(np.maximum, events["reply"]),
        rows=over_rows(np.add, events["rows"]),
    )
    return messages.take(np.argsort(first))


def _in_messages(events: Events) -> pd.DataFrame:
    """The rows sorted by message, with their true ``sender``, and ``opens`` on each first one."""
    names = "time", "sender", "is_stand_in", "follows", "entry", "return_path"
    rows = pd.DataFrame({name: events[name] for name in names})
    ids = coded(events.column("id"))[0]
    rows["id"] = np.where(ids < 0, -1 - np.arange(len(ids)), ids)
    if (rows.is_stand_in | (rows.sender < 0)).any():
        rows["sender"] = _true_senders(rows)
    rows = rows.sort_values(["id", "sender", "time", "follows", "entry"])
    times = rows.time.groupby(rows.id)
    span, pause = times.transform("max") - times.transform("min"), rows.time.diff()
    entry, before = rows.entry, rows.entry.shift(fill_value=0)
    is_new_entry = np.where((entry != 0) & (before != 0), entry != before, ~rows.follows)
    is_sent_again = (span > _REUSED_ID_SPAN) & (pause > _REUSED_ID_PAUSE) & is_new_entry
    rows["opens"] = (rows.id.diff() != 0) | (rows.sender.diff() != 0) | is_sent_again
    return rows


def _true_senders(rows: pd.DataFrame) -> pd.Series:
    """A row without a sender, or with only the envelope's, takes that of the row before it."""
    rows = rows.assign(named=rows.sender.where(rows.sender >= 0))
    rows = rows.sort_values(["id", "time", "is_stand_in", "named"])
    own = rows.named.where(~rows.is_stand_in).groupby(rows.id)
    any_sender = rows.named.groupby(rows.id).transform("first")
    best = own.ffill().fillna(own.bfill()).fillna(rows.named).fillna(any_sender)
    # A bounce may carry the id of real mail, and is no part of it.
    return best.fillna(-1).astype(rows.sender.dtype).where(rows.return_path >= 0, rows.sender)


def _managed_lists(names: pa.Array) -> pa.Array:
    """For a list manager's bounce address, the list's name before the @. Else null."""
    is_manager = flags(pc.match_substring_regex(names, _MANAGER))

    def name_of(address: str) -> str:
        return _LIST_NAME(r"\1\2@", address).partition("@")[0]

    return each_distinct(nulled(names, ~is_manager), name_of, pa.string())


def _handed_back(events: Events, message: np.ndarray, lists: pa.Array) -> Pairs:
    """By message: the address of each list whose manager passed it on, as ``_managed_lists``."""
    is_relayed = looked_up(flags(lists.is_valid()), events["sender"], False)
    if not is_relayed.any():
        return Pairs.joined()
    codes = coded(pa.concat_arrays([_users(events.names), lists]))[0].astype(np.int64)
    user, list_name = np.split(codes, 2)
    managers = Pairs(message[is_relayed], list_name[events["sender"][is_relayed]])
    members = _recipients(events, message, is_relayed)
    written = _recipients(events, message, ~is_relayed).without(members)
    return written.at(np.isin(Pairs(written.rows, user[written.values]).keys, managers.keys))


def _never_delivered(events: Events, message: np.ndarray) -> Pairs:
    """By message: what was received and went no further, where something was expanded."""
    stage = events["stage"]
    if not (stage == EXPANDS).any():
        return Pairs.joined()
    # A log of only some events cannot show that an address went no further.
    is_shown = np.isin(
        message, np.intersect1d(message[stage == EXPANDS], message[stage == DELIVERS])
    )
    received = _recipients(events, message, is_shown & (stage == 0))
    return received.without(_recipients(events, message, is_shown & (stage == DELIVERS)))


def _namesakes(events: Events, message: np.ndarray, replaced: Pairs) -> set[tuple[str, str]]:
    """Each replaced address, with the one of the same user that an expansion gave for it."""
    if not len(replaced.rows):
        return set()
    user = coded(_users(events.names))[0].astype(np.int64)
    found = _recipients(events, message, events["stage"] == EXPANDS)
    before, after = (Pairs(own.rows, user[own.values]).keys for own in (replaced, found))
    _, old, new = np.intersect1d(before, after, return_indices=True)
    firsts, seconds = events.names.take(replaced.values[old]), events.names.take(found.values[new])
    return set(zip(firsts.to_pylist(), seconds.to_pylist(), strict=True))


def _users(names: pa.Array) -> pa.Array:
    return pc.list_element(pc.split_pattern(names, "@", max_splits=1), 0)


def _recipients(events: Events, message: np.ndarray, is_wanted: np.ndarray) -> Pairs:
    rows, people = events.pairs("recipients")
    return Pairs(message[rows], people).at(is_wanted[rows])


# Routing addresses: where a server hands one person's mail on to a mailbox of another name. Hybrid
# Exchange and Postfix's virtual maps rewrite an address to one that nobody writes from. They
# rewrite an alias to its owner in the same way, so only the whole log tells the two apart.

Gather = Callable[[Callable[[Events], Any]], Iterable[Any]]  # a function's result for each batch


def routes_in(firsts: pa.Array, seconds: pa.Array, join_plus_tags: bool) -> frozenset[Route]:
    """A cell holds one address that became all of the other cell, or one for each of those."""

    @cache
    def person(text: str) -> str:
        return true_id(clean_address(text) or "", join_plus_tags)[0]

    written: set[Route] = set()
    for cells in listed(pc.binary_join_element_wise(firsts, seconds, "\0").drop_null().unique()):
        old, _, new = (cell.split(";") for cell in cells.partition("\0"))
        written.update(zip(old, new, strict=True) if len(old) == len(new) else product(old, new))
    routes = ((person(first), person(second)) for first, second in written)
    # A user name that the server only completed is no other address.
    return frozenset((first, second) for first, second in routes if "@" in first and second)


def routed_people(gather: Gather) -> dict[str, str]:
    """Each routing address of a log's merged messages, and its person."""
    targets = defaultdict(set)
    for routes in gather(lambda messages: messages.routes):
        for first, second in routes:
            targets[first].add(second)
    routes = [
        (first, min(own)) for first, own in targets.items() if len(own - {first}) == len(own) == 1
    ]
    if not routes:
        return {}
    senders, addressed = set[str](), set[str]()
    concerned = pa.array(list({name for route in routes for name in route}))
    for some_senders, some_addressed in gather(partial(_roles, concerned)):
        senders.update(some_senders)
        addressed.update(some_addressed)
    owners = defaultdict(list)
    for first, second in routes:
        # Someone who only reads is not renamed after an alias of theirs.
        if second not in senders and (first in senders or second not in addressed):
            owners[second].append(first)
    people = {
        second: owner for second, own in owners.items() if (owner := _owner(second, own, senders))
    }
    return {second: _last(second, people) for second in people}


def _roles(names: pa.Array, messages: Events) -> tuple[list[str], list[str]]:
    """Which of these people send, and which get mail in which no address was rewritten."""

    def among(people: np.ndarray) -> list[str]:
        found = messages.names.take(np.unique(people[people >= 0]))
        return listed(found.filter(pc.is_in(found, names)))

    is_kept = messages["drop"] == 0
    is_direct = is_kept & (messages.pairs("replaced").sizes(len(messages)) == 0)
    rows, recipients = messages.pairs("recipients")
    return among(messages["sender"][is_kept]), among(recipients[is_direct[rows]])


def _owner(mailbox: str, addresses: list[str], senders: set[str]) -> str | None:
    """Of the addresses that lead to a mailbox, the one that sends, or that has its user's name."""
    sending = [address for address in addresses if address in senders]
    user = mailbox.partition("@")[0]
    alike = [address for address in sending or addresses if address.partition("@")[0] == user]
    return next((own[0] for own in (addresses, sending, alike) if len(own) == 1), None)


def _last(name: str, people: dict[str, str]) -> str:
    """Mail may be routed twice, and by mistake in a cycle."""
    passed = [name]
    while passed[-1] in people and people[passed[-1]] not in passed:
        passed.append(people[passed[-1]])
    return min(passed) if passed[-1] in people else passed[-1]
