"""Routing addresses: where a server hands one person's mail on to a mailbox of another name.

Hybrid Exchange and Postfix's virtual maps rewrite an address to one that nobody writes from. They
rewrite an alias to its owner in the same way, so only the whole log tells the two apart.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.people.identities import true_id
from tmmsb_spark.readers.clean.addresses import clean_address
from tmmsb_spark.readers.clean.arrays import listed
from tmmsb_spark.readers.clean.events import Events, Route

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
