"""One draft at a time, without Spark: for a mail gateway."""

import logging
import threading
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from datetime import UTC, datetime
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block, message_keys
from tmmsb_spark.people.pseudonyms import check_key, is_pseudonym
from tmmsb_spark.readers.clean.addresses import clean_address, split_addresses
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.files.small_tables import File
from tmmsb_spark.recipients.history import (
    LIVE_WINDOW,
    MOST_RECIPIENTS,
    Drafts,
    History,
    person_codes,
)
from tmmsb_spark.recipients.ranker import check_top
from tmmsb_spark.recipients.staleness import ModelAge
from tmmsb_spark.recipients.tables import read_ranker
from tmmsb_spark.recipients.votes import NOTHING_UNUSUAL
from tmmsb_spark.storage.key_file import KeyFile, read_key
from tmmsb_spark.storage.model_folder import StoredModel, stored_model

logger = logging.getLogger(__name__)

Time = datetime | np.datetime64 | str | float | None
People = Iterable[str] | str | None


class Suggestion(NamedTuple):
    person: str
    score: float


class Check(NamedTuple):
    surprise: float
    least_expected: str | None
    reason: str
    unknown_people: int


class _Message(NamedTuple):
    """Sorts as the batch jobs order their live history."""

    time: float
    key: int
    participants: tuple[str, ...]  # the sender first


class Advisor:
    """Suggests and checks the recipients of one draft, and learns from the mail it is shown.

    Get one from ``Advisor.load``. Its answers are those of the ``recommend`` and ``score`` jobs,
    given the observed mail as ``--recent``. Threads may share one.

    >>> from tmmsb_spark import Advisor
    >>> advisor = Advisor.load("demo/model")
    >>> advisor.observe("sales-07@example.com", ["ana@example.org", "bo@example.org"], "2031-05-06")
    >>> advisor.suggest("sales-07@example.com", ["ana@example.org"], top=1)[0].person
    'bo@example.org'
    """

    def __init__(
        self, model: StoredModel, aliases: File | None, pseudonym_key: KeyFile | None, capacity: int
    ) -> None:
        if not isinstance(capacity, int | np.integer) or capacity < 1:
            raise InputError(f"capacity must be a whole number of 1 or more, not {capacity!r}.")
        self._key = read_key(pseudonym_key)
        check_key(model.folder, model.people, self._key)
        given = Aliases.given(aliases).hashed(self._key)
        self._aliases = Aliases.recorded(model.info).updated(given)
        self._names: list[str] = model.people.to_pylist()
        self._ids = {name: i for i, name in enumerate(self._names)}
        self._codes = person_codes(len(self._names), [])
        self._ranker = read_ranker(model)
        self._age = ModelAge(model)
        self._has_warned = False

        self._lock = threading.Lock()
        self._mailboxes: dict[str, list[_Message]] = {}
        self._observed: deque[_Message] = deque()
        self._room = int(capacity)
        # Build the indexes now, or the first draft would wait for them.
        self._ranker.judge(Drafts.frozen(Block.from_lists([(0, [len(self._names)])])))

    @classmethod
    def load(
        cls,
        model: Any,
        *,
        aliases: File | None = None,
        pseudonym_key: KeyFile | None = None,
        capacity: int = 2_000_000,
    ) -> "Advisor":
        """Read a model.

        Parameters
        ----------
        model : the path of a model folder, or a ``TMMSBModel``.
        aliases : a file of further aliases; the model remembers those of its fit.
        pseudonym_key : the file of the key that the log was read with, if any.
        capacity : the most addresses, over all observed messages, that are remembered. Beyond it
            the messages that were observed first are forgotten.

        >>> from tmmsb_spark import Advisor
        >>> advisor = Advisor.load("demo/model", capacity=100_000)
        """
        return cls(stored_model(model), aliases, pseudonym_key, capacity)

    def suggest(
        self, sender: str, recipients: People = (), top: int = DEFAULTS.top, time: Time = None
    ) -> list[Suggestion]:
        """Who else belongs on a draft: up to ``top`` of (``person``, ``score``), best first.

        Parameters
        ----------
        sender, recipients : addresses; the recipients as a list, or as the text of a header.
        time : draw only on mail observed as earlier than this. By default, on all of it.

        >>> from tmmsb_spark import Advisor
        >>> len(Advisor.load("demo/model").suggest("sales-07@example.com", [], top=3))
        3
        """
        check_top(top)
        draft, newcomers = self._draft(self._participants(sender, recipients), time)
        found = self._ranker.suggest(draft, top)
        people = (self._name(person, newcomers) for person in found.people.tolist())
        return list(map(Suggestion, people, found.chances.tolist()))

    def check(self, sender: str, recipients: People, time: Time = None) -> Check:
        """A message's ``surprise``, ``least_expected``, ``reason`` and ``unknown_people``.

        The parameters are those of ``suggest``. A message to nobody but its sender has surprise 0
        and no ``least_expected``.

        >>> from tmmsb_spark import Advisor
        >>> found = Advisor.load("demo/model").check("sales-07@example.com", "x@example.org")
        >>> found.least_expected, found.unknown_people
        ('x@example.org', 1)
        """
        participants = self._participants(sender, recipients)
        unknown = sum(name not in self._ids for name in participants)
        if len(participants) == 1:
            return Check(0.0, None, NOTHING_UNUSUAL, unknown)
        draft, newcomers = self._draft(participants, time)
        found = self._ranker.score(draft)
        person = self._name(int(found.least_expected[0]), newcomers)
        number = found.reasons[0]
        reason = f"{person} {self._ranker.alarm_texts[number]}" if number else NOTHING_UNUSUAL
        return Check(float(found.surprise[0]), person, reason, unknown)

    def observe(self, sender: str, recipients: People, time: Time = None) -> None:
        """Remember a message that was sent. Messages may come in any order, and twice.

        Parameters
        ----------
        sender, recipients : as for ``suggest``.
        time : a datetime or ISO text (in UTC if it has no zone), or seconds since 1970.
            By default, now.

        >>> from tmmsb_spark import Advisor
        >>> advisor = Advisor.load("demo/model")
        >>> advisor.observe("sales-07@example.com", ["legal-04@example.com"], "2031-05-06T09:30Z")
        """
        participants = self._participants(sender, recipients)
        seconds = _seconds(datetime.now(UTC) if time is None else time)
        self._observe(participants, seconds)
        with self._lock:
            if not self._has_warned and (warning := self._age.too_old(seconds)):
                logger.warning(warning)
                self._has_warned = True

    def _observe(self, participants: tuple[str, ...], seconds: float) -> None:
        if 1 < len(participants) <= MOST_RECIPIENTS + 1:
            message = _Message(seconds, self._message_key(participants), participants)
            with self._lock:
                self._remember(message)

    def _explain(self, participants: tuple[str, ...], top: int) -> tuple[np.ndarray, list[tuple]]:
        """For ``recommend --sender``: the draft's role, and (person, score, reason) rows."""
        draft, newcomers = self._draft(participants, None)
        found = self._ranker.suggest(draft, top)
        people = [self._name(person, newcomers) for person in found.people.tolist()]
        reasons = self._ranker.explain(draft.block, found, participants[1:])
        rows = list(zip(people, found.chances.tolist(), reasons, strict=True))
        return self._ranker.groups.roles(draft.block)[0], rows

    def _participants(self, sender: str, recipients: People) -> tuple[str, ...]:
        """The sender and then the recipients, cleaned as the readers clean them."""
        first = None if sender is None else clean_address(str(sender))
        if first is None:
            raise InputError("the sender names nobody. Give an address or an id.")
        names = [first]
        if isinstance(recipients, str):
            names += split_addresses(recipients)
        elif recipients is not None:
            for text in (str(item) for item in recipients if item is not None):
                # An item may hold several addresses. With a semicolon, no comma splits an id.
                names += [text] if text in self._ids else split_addresses(text + ";")
        if self._key is None and any(map(is_pseudonym, names)):
            raise InputError("the model was made without a pseudonym key. Give it addresses.")
        names = [self._aliases.person(name, self._key) for name in names]
        # The model's own strings are shared by all the messages that are remembered.
        known = (self._names[self._ids[n]] if n in self._ids else n for n in names)
        return tuple(dict.fromkeys(known))

    def _message_key(self, participants: tuple[str, ...]) -> int:
        codes = self._codes[[self._ids.get(name, 0) for name in participants]]
        new = [i for i, name in enumerate(participants) if name not in self._ids]
        if new:
            codes[new] = person_codes(0, [participants[i] for i in new])
        return int(message_keys(codes[:1], codes[1:], np.array([0, len(participants) - 1]))[0])

    def _remember(self, message: _Message) -> None:
        instant = message[:2]
        own = self._mailboxes.get(message.participants[0], [])
        place = bisect_left(own, instant)
        if place < len(own) and own[place][:2] == instant:
            return
        for name in message.participants:
            mailbox = self._mailboxes.setdefault(name, [])
            mailbox.insert(bisect_left(mailbox, instant), message)
        self._observed.append(message)
        self._room -= len(message.participants)
        while self._room < 0:
            oldest = self._observed.popleft()
            self._room += len(oldest.participants)
            for name in oldest.participants:
                mailbox = self._mailboxes[name]
                del mailbox[bisect_left(mailbox, oldest[:2])]
                if not mailbox:
                    del self._mailboxes[name]

    def _draft(self, participants: tuple[str, ...], time: Time) -> tuple[Drafts, list[str]]:
        """The draft with its sender's live window, and the newcomers that its ids point to."""
        before = None if time is None else (_seconds(time),)
        with self._lock:
            mailbox = self._mailboxes.get(participants[0], [])
            end = len(mailbox) if before is None else bisect_left(mailbox, before)
            lists = [message.participants for message in mailbox[max(0, end - LIVE_WINDOW) : end]]
        lists.append(participants)
        names = [name for each in lists for name in each]
        ids = {name: self._ids.get(name, -1) for name in set(names)}
        newcomers = sorted(name for name, known in ids.items() if known < 0)
        ids |= {name: len(self._names) + i for i, name in enumerate(newcomers)}

        members = np.fromiter(map(ids.__getitem__, names), np.int32, len(names))
        sizes = np.fromiter(map(len, lists), np.int32, len(lists))
        senders = sizes.cumsum() - sizes
        block = Block.from_sizes(members[senders], sizes - 1, np.delete(members, senders))
        rows = np.arange(len(block))
        return Drafts(block.take(rows[-1:]), History(block.take(rows[:-1])), rows[-1:]), newcomers

    def _name(self, person: int, newcomers: list[str]) -> str:
        known = len(self._names)
        return self._names[person] if person < known else newcomers[person - known]


def _seconds(time: Time) -> float:
    try:
        value: Any = time
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        if isinstance(value, str):
            value = datetime.fromisoformat(value)
        if isinstance(value, datetime):
            value = (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
        if isinstance(value, Real) and isfinite(value):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{time!r} is not a time. Give a datetime, ISO text, or seconds since 1970.")
