"""The recipient tasks and false alarms, on messages in memory. docs/recipients.md defines them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tmmsb_spark.evaluation.ranking import count_ahead
from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients.calibration import Calibration
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts
from tmmsb_spark.recipients.ranker import Ranker, Scores
from tmmsb_spark.recipients.training.timeline import uniform
from tmmsb_spark.recipients.votes import LIVE, STORED, Vote, rule_votes

METHODS = "model", "past_counts", "rule", "blend", "rule_live", "blend_live"
MEASURES = {
    "sender_only": ("rank_at_full_recall", "mrr"),
    "forgotten_recipient": ("mrr",),
    "wrong_recipient": ("share_named",),
    "forgotten_in_opening": ("mrr",),
    "wrong_in_opening": ("share_named",),
}
LEVELS = {"surprise_2": 2, "surprise_3": 3}

_SIZES = {"size_1": 1, "size_2_to_4": 2, "size_5_to_10": 5, "size_over_10": 11}  # from
_KINDS = "all", "known_people", *_SIZES, "wrong_recipient"
_HISTORIES = "frozen", "live"
_WRONG_SIZES = 2, 10
_TOP = 100  # suggestions; everyone else follows in the order of the groups
_STORED_WEIGHT = 0.1  # of the rule's stored votes beside live ones, which are all newer
_CHUNK = 256

# For each task: the number of messages, then the sum of each measure for each method.
# For each history and kind of message: their number, then how many reach each of LEVELS.
Sums = dict[str | tuple[str, str], np.ndarray]


@dataclass(frozen=True)
class RecipientTasks:
    """Messages go in the order of ``Drafts.by_sender``, with their recipients sorted."""

    groups: GroupChances  # as fitted
    ranker: Ranker
    calibration: Calibration
    counts: sparse.csr_array  # the training messages from each sender to each person
    sender_only_share: float = 1.0  # of the messages; every message suits that task

    def run(self, messages: Drafts, bits: np.ndarray) -> Sums:
        """Everyone must be known. ``bits`` make the random draws."""
        draws = uniform(bits, 1)
        spoilt = with_wrong_recipients(messages, self.counts, draws)
        judged = self._scores(spoilt)
        some = messages.take(np.flatnonzero(uniform(bits, 2) < self.sender_only_share))
        sums: Sums = {
            "sender_only": self._sender_only(some),
            "forgotten_recipient": self._forgotten(messages, draws),
            "wrong_recipient": self._wrong(spoilt, judged),
        }
        return sums | _flagged(judged, {"wrong_recipient": np.ones(len(spoilt), bool)})

    def on_openings(self, messages: Drafts, bits: np.ndarray) -> Sums:
        """The same two tasks, for messages that open a thread. A reply to all gives them away."""
        draws = uniform(bits, 1)
        spoilt = with_wrong_recipients(messages, self.counts, draws)
        return {
            "forgotten_in_opening": self._forgotten(messages, draws),
            "wrong_in_opening": self._wrong(spoilt, self._scores(spoilt)),
        }

    def false_alarms(self, messages: Drafts) -> Sums:
        """The messages may name newcomers."""
        block = messages.block
        is_known = among_known(block, self.groups.unknown)
        classes = np.digitize(block.sizes, list(_SIZES.values())) - 1
        kinds = {"all": np.ones(len(block), bool), "known_people": is_known}
        kinds |= {name: is_known & (classes == i) for i, name in enumerate(_SIZES)}
        return _flagged(self._scores(messages), kinds)

    def _scores(self, messages: Drafts) -> list[Scores]:
        both = _frozen_and_live(messages)
        return [self.ranker.score(drafts, self.calibration) for drafts in both]

    def _sender_only(self, messages: Drafts) -> np.ndarray:
        block = messages.block
        empty = Block.from_sizes(block.senders, 0 * block.sizes, np.zeros(0))
        worst, reciprocal = np.zeros((2, len(METHODS)))
        for ranks in self._ranks(replace(messages, block=empty), block):
            worst += ranks.max(axis=1)
            reciprocal += 1 / ranks.min(axis=1)
        return np.r_[len(block), worst, reciprocal]

    def _forgotten(self, messages: Drafts, draws: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(messages.block.sizes > 1)
        messages = messages.take(chosen)
        block = messages.block
        hidden = block.starts[:-1] + (draws[chosen] * block.sizes).astype(int)
        short = Block.from_sizes(
            block.senders, block.sizes - 1, np.delete(block.recipients, hidden)
        )
        targets = Block.from_sizes(
            block.senders, np.ones(len(block), int), block.recipients[hidden]
        )
        reciprocal = np.zeros(len(METHODS))
        for ranks in self._ranks(replace(messages, block=short), targets):
            reciprocal += 1 / ranks[:, 0]
        return np.r_[len(block), reciprocal]

    def _wrong(self, spoilt: Drafts, judged: list[Scores]) -> np.ndarray:
        if not len(spoilt):
            return np.zeros(1 + len(METHODS))
        block = spoilt.block
        rows, intruders = block.rows, block.starts[1:] - 1

        def named(scores: np.ndarray) -> float:
            """A tie for the lowest score counts as its share."""
            is_lowest = scores == np.minimum.reduceat(scores, block.starts[:-1])[rows]
            return (is_lowest[intruders] / np.bincount(rows, is_lowest)).sum()

        by_groups = self.groups.chance(block, rows, block.recipients, leave_out=True)
        votes = self.ranker.recipient_votes(spoilt)[:, :, Vote.ALIKE]
        frozen, live = (scores.least_expected for scores in judged)
        found = {
            "model": named(by_groups),
            "past_counts": named(self.counts[block.senders[rows], block.recipients]),
            "rule": named(votes[:, STORED]),
            "blend": (frozen == block.recipients[intruders]).sum(),
            "rule_live": named(votes[:, LIVE] + _STORED_WEIGHT * votes[:, STORED]),
            "blend_live": (live == block.recipients[intruders]).sum(),
        }
        return np.array([len(block), *(found[method] for method in METHODS)])

    def _ranks(self, drafts: Drafts, targets: Block) -> Iterator[np.ndarray]:
        """For each draft, methods × its targets: their ranks among everyone who is not on it."""
        known = self.groups.unknown
        people = max(known, drafts.live.people)  # newcomers are rivals too
        for rows, chunk in drafts.chunks(_CHUNK):
            block, weights = chunk.block, self.groups.weights(chunk.block)
            tables = self._sparse_scores(chunk, people)
            for row in range(len(block)):
                by_groups = np.zeros(people, np.float32)
                by_groups[:known] = self.groups.receives[:-1] @ weights[row]
                taken = np.append(_recipients(block, row), block.senders[row])
                wanted, ranks = _recipients(targets, rows.start + row), []
                for method in METHODS:
                    follows_groups = method in ("model", "blend", "blend_live")
                    scores = by_groups.copy() if follows_groups else np.zeros(people, np.float32)
                    if (table := tables.get(method)) is not None:
                        own = slice(table.indptr[row], table.indptr[row + 1])
                        scores[table.indices[own]] = table.data[own]
                    scores[taken] = -1
                    ranks.append(count_ahead(scores[wanted], scores) + 0.5)
                yield np.array(ranks)

    def _sparse_scores(self, drafts: Drafts, people: int) -> dict[str, sparse.csr_array]:
        """Drafts × people, for each method that scores only some people."""
        shape, tables = (len(drafts), people), {"past_counts": self.counts[drafts.block.senders]}
        for method, each in zip(("blend", "blend_live"), _frozen_and_live(drafts), strict=True):
            found = self.ranker.suggest(each, _TOP)
            places = np.arange(len(found.rows)) - found.rows.searchsorted(found.rows)
            tables[method] = sparse.csr_array(
                (1 + _TOP - places, (found.rows, found.people)), shape
            )

        votes = []
        for windows in self.ranker.windows(drafts):
            tallied = [np.zeros((3, 0))]
            for run, voted, tally in rule_votes(windows):
                rows, columns = np.nonzero(tally)
                tallied.append(np.array([tally[rows, columns], rows + run.start, voted[columns]]))
            values, *where = np.hstack(tallied)
            votes.append(sparse.csr_array((values, tuple(np.array(where, int))), shape=shape))
        rule_live = votes[LIVE] + _STORED_WEIGHT * votes[STORED]
        return tables | {"rule": votes[STORED], "rule_live": rule_live}

    @property
    def has_stored_mail(self) -> bool:
        return len(self.ranker.history.messages) > 0


def with_wrong_recipients(messages: Drafts, counts: sparse.csr_array, draws: np.ndarray) -> Drafts:
    """Those that suit the task, each with a past contact of its sender as last recipient."""
    block = messages.block
    fewest, most = _WRONG_SIZES
    chosen, intruders = [], []
    for row in np.flatnonzero((block.sizes >= fewest) & (block.sizes <= most)).tolist():
        sender = block.senders[row]
        contacts = counts.indices[counts.indptr[sender] : counts.indptr[sender + 1]]
        others = np.setdiff1d(contacts, _recipients(block, row), assume_unique=True)
        if len(others):
            chosen.append(row)
            intruders.append(others[int(draws[row] * len(others))])
    messages = messages.take(np.array(chosen, int))
    clean = messages.block
    recipients = np.insert(clean.recipients, clean.starts[1:], intruders)
    return replace(messages, block=Block.from_sizes(clean.senders, clean.sizes + 1, recipients))


def among_known(messages: Block, known: int) -> np.ndarray:
    newcomers = np.bincount(messages.rows[messages.recipients >= known], minlength=len(messages))
    return (newcomers == 0) & (messages.senders < known)


def means(parts: list[Sums], has_stored_mail: bool = True) -> dict[str, Any]:
    """What no message suits is null, and so is the frozen rule without stored mail to read."""

    def total(key: Any, length: int) -> tuple[int, np.ndarray]:
        sums = sum((part[key] for part in parts if key in part), np.zeros(1 + length))
        return int(sums[0]), sums[1:]

    def shares(names: Any, sums: np.ndarray, count: int) -> dict[str, float | None]:
        return {n: float(s / count) if count else None for n, s in zip(names, sums, strict=True)}

    result: dict[str, Any] = {}
    for task, measures in MEASURES.items():
        count, sums = total(task, len(measures) * len(METHODS))
        result[task] = {"messages": count}
        for method, own in zip(METHODS, sums.reshape(len(measures), -1).T, strict=True):
            is_measured = has_stored_mail or method != "rule"
            result[task][method] = shares(measures, own, count * is_measured)
    alarms: dict[str, Any] = {history: {} for history in _HISTORIES}
    for history in _HISTORIES:
        for kind in _KINDS:
            count, sums = total((history, kind), len(LEVELS))
            alarms[history][kind] = {"messages": count} | shares(LEVELS, sums, count)
    return result | {"false_alarms": alarms}


def _flagged(judged: list[Scores], kinds: dict[str, np.ndarray]) -> Sums:
    sums: Sums = {}
    for history, scores in zip(_HISTORIES, judged, strict=True):
        for kind, chosen in kinds.items():
            flagged = [(scores.surprise[chosen] >= level).sum() for level in LEVELS.values()]
            sums[history, kind] = np.array([chosen.sum(), *flagged])
    return sums


def _frozen_and_live(drafts: Drafts) -> tuple[Drafts, Drafts]:
    return Drafts.frozen(drafts.block), drafts


def _recipients(block: Block, row: int) -> np.ndarray:
    return block.recipients[block.starts[row] : block.starts[row + 1]]
