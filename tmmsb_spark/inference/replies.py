"""Replies in a fit: each stands for its thread's opening, and repeated pairs are damped.

Whoever opens a thread chooses its people. Taken as new messages, replies would make every edge run
both ways. Here a thread is a series of messages with the same participants (the sender and the
recipients, as a set) and no long gap between them. That is a device against repetition: real
threads gain and lose people, so nothing that is reported of who opens them may rest on it.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.block import NEW, Block, Columns, differs, ordered_by

LONGEST_GAP = 2 * 86_400  # seconds
# A log is taken to have replies if it has this share fewer threads than chance would give it.
# Independent messages fall a little short too, as people do not write evenly through the year.
ALLOWANCE = 0.1
_RANKS = np.array([0, 2, 1], np.int8)  # by mark: new, a reply, unmarked


def gap_for(span: float) -> float:
    """In a log of a few days, nearly any two messages would be within ``LONGEST_GAP``."""
    return min(LONGEST_GAP, span / 4)


@dataclass(frozen=True)
class Threads(Columns):
    """A row is a thread's first message, weighted by its copies at that instant.

    Where several people wrote at that instant, as in a log of dates, each has a row.

    The threads of parts of a log join into those of the whole, however the log was split. So each
    task reduces its own mail first, and even people who have most of a log leave as a few rows.
    """

    block: Block
    participants: np.ndarray  # ``Block.participant_hashes``
    first_times: np.ndarray
    last_times: np.ndarray
    later: np.ndarray  # the thread's other messages; they add up over its rows

    @classmethod
    def of(cls, messages: Block, times: np.ndarray, gap: float) -> "Threads":
        """A message without a time is a thread of its own.

        So is one that is marked as new. A copy without weight keeps its place among the others.
        """
        is_new = messages.all_marks == NEW
        if is_new.any():
            apart = messages.marked(NEW).collapsed()
            messages = Block.join([replace(messages, weights=messages.weights * ~is_new), apart])
            times = np.append(times, np.full(len(apart), np.nan))
        later = np.zeros(len(messages), np.int64)
        return cls(messages, messages.participant_hashes(), times, times, later).merged(gap)

    @classmethod
    def unmarked(cls, messages: Block, times: np.ndarray, gap: float) -> "Threads":
        """By participants and times alone."""
        return cls.of(replace(messages, marks=None), times, gap)

    def replies_collapsed(self, counted_until: float = -np.inf) -> Block:
        """Of merged threads. Those that began by ``counted_until`` add messages, but no thread.

        A thread's rows share its later messages equally, and what is left over is left out.
        """
        thread = np.cumsum(self._is_first) - 1
        shares = np.bincount(thread, self.later) // np.bincount(thread)
        weights = self.block.weights + shares[thread].astype(np.int64)
        is_counted = (self.block.all_marks == NEW) | (self.first_times <= counted_until)
        openings = np.where(np.isnan(self.first_times), weights, ~is_counted)
        block = replace(self.block, weights=weights, openings=openings, marks=None)
        return block if weights.all() else block.take(np.flatnonzero(weights))

    def exceed_chance(self, span: float) -> bool:
        """Whether these are real threads, and not the chance repeats of a few busy people.

        By chance, the messages of the same participants would lie anywhere in the ``span``.
        """
        is_timed = ~np.isnan(self.first_times)
        _, sets = np.unique(self.participants[is_timed], return_inverse=True)
        messages = np.bincount(sets, (self.block.weights + self.later)[is_timed])
        by_chance = 1 + (messages - 1) * (1 - gap_for(span) / span) ** messages
        return bool(np.sum(self._is_first & is_timed) < (1 - ALLOWANCE) * by_chance.sum())

    def merged(self, gap: float) -> "Threads":
        """Rows that continue each other become one thread.

        At one instant a new message comes before a reply. Nothing else decides who was first.
        """
        if not len(self.block):
            return self
        ranks = _RANKS[self.block.all_marks]
        order = ordered_by(self.participants, self.first_times, ranks, self.block.senders)
        participants, firsts, ranks = (
            self.participants[order],
            self.first_times[order],
            ranks[order],
        )
        is_new_set = differs(participants)
        reached = _running_maxima(self.last_times[order], is_new_set)
        is_start = is_new_set | ~(firsts <= np.roll(reached, 1) + gap)
        starts, thread = np.flatnonzero(is_start), np.cumsum(is_start) - 1

        is_tied = (firsts == firsts[starts][thread]) & (ranks == ranks[starts][thread])
        is_tied |= is_start
        kept = np.flatnonzero(is_start | (is_tied & differs(self.block.senders[order])))
        weights = self.block.weights[order].astype(np.int64)
        rows = self.take(order[kept])
        return replace(
            rows,
            block=replace(rows.block, weights=np.add.reduceat(weights * is_tied, kept)),
            last_times=np.maximum.reduceat(self.last_times[order], starts)[thread[kept]],
            later=np.add.reduceat(self.later[order] + weights * ~is_tied, kept),
        )

    @property
    def _is_first(self) -> np.ndarray:
        """The first row of each thread."""
        return differs(self.participants) | differs(self.first_times)


def replies_collapsed(messages: Block, times: np.ndarray) -> Block:
    """A whole log as a fit sees it. One without replies stays as it is."""
    span = span_of(times)
    if not span or np.all(messages.all_marks == NEW):
        return messages
    if not Threads.unmarked(messages, times, gap_for(span)).exceed_chance(span):
        return messages
    return Threads.of(messages, times, gap_for(span)).replies_collapsed()


def span_of(times: np.ndarray) -> float:
    """0 if there are no times."""
    known = times[~np.isnan(times)]
    return float(np.ptp(known)) if len(known) else 0.0


def _running_maxima(values: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """Each begins again where ``is_first``. NumPy orders complex numbers by the real part first."""
    pairs = np.empty(len(values), complex)
    pairs.real, pairs.imag = np.cumsum(is_first), np.nan_to_num(values, nan=-np.inf)
    return np.maximum.accumulate(pairs).imag


@dataclass(frozen=True)
class Damping:
    """A pair seen c times weighs c ** ``power`` in all, and less if that was in broadcasts."""

    power: float = 1.0  # p
    of_broadcasts: bool = False

    @classmethod
    def of(cls, burstiness: float, of_broadcasts: bool = False) -> "Damping":
        """Square roots find the groups as well, but predict recipients worse."""
        return cls(0.75 if burstiness else 1.0, of_broadcasts)

    def delivery_weights(self, block: Block, dtype: np.dtype) -> np.ndarray:
        """v for each entry of ``block.recipients``, by its pair alone."""
        if self.power == 1 or block.repeats is None:
            return np.ones(len(block.recipients), dtype)
        counts = np.arange(int(block.repeats.max(initial=0)) + 1).clip(min=1)
        return (counts ** (self.power - 1)).astype(dtype).take(block.repeats)
