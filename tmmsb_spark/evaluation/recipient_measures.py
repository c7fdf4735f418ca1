"""The recipient tasks and false alarms, on messages in memory. docs/recipients.md defines them."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from tmmsb_spark.evaluation.prediction import count_ahead
from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts
from tmmsb_spark.recipients.ranker import Ranker, Scores
from tmmsb_spark.recipients.training.digest import uniform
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
_CHUNK_ENTRIES = 2_000_000  # of a table of drafts × people

# A row for each message. For a task: each measure, for each of METHODS.
# For a history and a kind of message: whether the message reaches each of LEVELS.
Results = dict[str | tuple[str, str], np.ndarray]


@dataclass(frozen=True)
class RecipientTasks:
    """Messages go in the order of ``Drafts.by_sender``, with their recipients sorted."""

    groups: GroupChances  # as fitted
    ranker: Ranker
    counts: sparse.csr_array  # the training messages from each sender to each person
    sender_only_share: float = 1.0  # of the messages; every message suits that task

    def run(self, messages: Drafts, bits: np.ndarray, is_opening: np.ndarray) -> Results:
        """Everyone must be known. ``bits`` make the random draws.

        Messages that open a thread are also measured apart, as a reply to all gives itself away.
        """
        draws, several = uniform(bits, 1), np.flatnonzero(messages.block.sizes > 1)
        forgotten = self._forgotten(messages.take(several), draws[several])
        suitable, spoilt = with_wrong_recipients(messages, self.counts, draws)
        judged = self._scores(spoilt)
        wrong = self._wrong(spoilt, judged)
        some = messages.take(np.flatnonzero(uniform(bits, 2) < self.sender_only_share))
        return _flagged(judged, {"wrong_recipient": np.ones(len(spoilt), bool)}) | {
            "sender_only": self._sender_only(some),
            "forgotten_recipient": forgotten,
            "wrong_recipient": wrong,
            "forgotten_in_opening": forgotten[is_opening[several]],
            "wrong_in_opening": wrong[is_opening[suitable]],
        }

    def false_alarms(self, messages: Drafts, is_known: np.ndarray) -> Results:
        """``is_known`` marks the messages that name no newcomer."""
        classes = np.digitize(messages.block.sizes, list(_SIZES.values())) - 1
        kinds = {"all": np.ones(len(messages), bool), "known_people": is_known}
        kinds |= {name: is_known & (classes == i) for i, name in enumerate(_SIZES)}
        return _flagged(self._scores(messages), kinds)

    def _scores(self, messages: Drafts) -> list[Scores]:
        return [self.ranker.score(drafts) for drafts in (Drafts.frozen(messages.block), messages)]

    def _sender_only(self, messages: Drafts) -> np.ndarray:
        block, starts = messages.block, messages.block.starts[:-1]
        empty = Block.from_sizes(block.senders, 0 * block.sizes, np.zeros(0))
        ranks = self._ranks(replace(messages, block=empty), np.split(block.recipients, starts[1:]))
        worst, best = np.maximum.reduceat(ranks, starts), np.minimum.reduceat(ranks, starts)
        return np.hstack([worst, 1 / best])

    def _forgotten(self, messages: Drafts, draws: np.ndarray) -> np.ndarray:
        block = messages.block
        hidden = (draws * block.sizes).astype(int)
        short = replace(messages, block=arrays.without(block, hidden))
        return 1 / self._ranks(short, list(block.recipients[block.starts[:-1] + hidden, None]))

    def _wrong(self, spoilt: Drafts, judged: list[Scores]) -> np.ndarray:
        if not len(spoilt):
            return np.zeros((0, len(METHODS)))
        block = spoilt.block
        rows, intruders = block.rows, block.starts[1:] - 1

        def named(scores: np.ndarray) -> np.ndarray:
            """A tie for the lowest score counts as its share."""
            is_lowest = scores == np.minimum.reduceat(scores, block.starts[:-1])[rows]
            return is_lowest[intruders] / np.bincount(rows, is_lowest)

        votes = self.ranker.recipient_votes(spoilt)[:, :, Vote.ALIKE]
        frozen, live = (scores.least_expected for scores in judged)
        found = {
            "model": named(self.groups.chance(block, rows, block.recipients, leave_out=True)),
            "past_counts": named(self.counts[block.senders[rows], block.recipients]),
            "rule": named(votes[:, STORED]),
            "blend": frozen == block.recipients[intruders],
            "rule_live": named(votes[:, LIVE] + _STORED_WEIGHT * votes[:, STORED]),
            "blend_live": live == block.recipients[intruders],
        }
        return np.column_stack([found[method] for method in METHODS])

    def _ranks(self, drafts: Drafts, targets: list[np.ndarray]) -> np.ndarray:
        """Each draft's targets × METHODS: their ranks among everyone who is not on the draft."""
        people = max(self.groups.unknown, drafts.live.people)  # newcomers are rivals too
        ranks = [np.zeros((0, len(METHODS)))]
        for rows, chunk in drafts.chunks(_CHUNK_ENTRIES // people + 1):
            for wanted, tables in zip(targets[rows], self._tables(chunk, people), strict=True):
                ahead = [count_ahead(scores[wanted], scores) for scores in tables]
                ranks.append(np.column_stack(ahead) + 0.5)
        return np.vstack(ranks)

    def _tables(self, drafts: Drafts, people: int) -> np.ndarray:
        """Drafts × METHODS × people: the scores, and -1 for those who are on the draft."""
        block, known = drafts.block, self.groups.unknown
        tables = np.zeros((len(METHODS), len(drafts), people), np.float32)
        model, past_counts, rule, blend, rule_live, blend_live = tables
        model[:, :known] = self.groups.weights(block) @ self.groups.receives[:-1].T
        past_counts[:, :known] = self.counts[block.senders].toarray()
        for table, each in (blend, Drafts.frozen(block)), (blend_live, drafts):
            found = self.ranker.suggest(each, _TOP)
            places = np.arange(len(found.rows)) - found.rows.searchsorted(found.rows)
            table[:] = model
            table[found.rows, found.people] = 1 + _TOP - places
        for table, windows in zip((rule, rule_live), self.ranker.windows(drafts), strict=True):
            for run, voted, votes in rule_votes(windows):
                table[run, voted] = votes
        rule_live += _STORED_WEIGHT * rule
        rows, on_draft = arrays.everyone_on(block)
        tables[:, rows, on_draft] = -1
        return tables.swapaxes(0, 1)


def with_wrong_recipients(
    messages: Drafts, counts: sparse.csr_array, draws: np.ndarray
) -> tuple[np.ndarray, Drafts]:
    """The rows that suit the task; and each with a past contact of its sender as last recipient."""
    block = messages.block
    fewest, most = _WRONG_SIZES
    chosen, intruders = [], []
    for row in np.flatnonzero((block.sizes >= fewest) & (block.sizes <= most)).tolist():
        sender, own = block.senders[row], slice(*block.starts[row : row + 2])
        contacts = counts.indices[counts.indptr[sender] : counts.indptr[sender + 1]]
        others = np.setdiff1d(contacts, block.recipients[own], assume_unique=True)
        if len(others):
            chosen.append(row)
            intruders.append(others[int(draws[row] * len(others))])
    rows = np.array(chosen, int)
    clean = block.take(rows)
    recipients = np.insert(clean.recipients, clean.starts[1:], intruders)
    spoilt = Block.from_sizes(clean.senders, clean.sizes + 1, recipients)
    return rows, Drafts(spoilt, messages.live, messages.known[rows])


def means(parts: list[Results], has_stored_mail: bool = True) -> dict[str, Any]:
    """What no message suits is null, and so is the frozen rule without stored mail to read."""

    def mean(key: Any, width: int) -> tuple[int, list]:
        rows = np.vstack([np.zeros((0, width)), *(part[key] for part in parts)])
        return len(rows), rows.mean(axis=0).tolist() if len(rows) else [None] * width

    result: dict[str, Any] = {}
    for task, measures in MEASURES.items():
        count, values = mean(task, len(measures) * len(METHODS))
        result[task] = {"messages": count}
        for column, method in enumerate(METHODS):
            result[task][method] = dict(zip(measures, values[column :: len(METHODS)], strict=True))
        if not has_stored_mail:
            result[task]["rule"] = dict.fromkeys(measures)
    alarms: dict[str, Any] = {history: {} for history in _HISTORIES}
    for history, kind in product(_HISTORIES, _KINDS):
        count, values = mean((history, kind), len(LEVELS))
        alarms[history][kind] = {"messages": count, **dict(zip(LEVELS, values, strict=True))}
    return result | {"false_alarms": alarms}


def _flagged(judged: list[Scores], kinds: dict[str, np.ndarray]) -> Results:
    return {
        (history, kind): scores.surprise[chosen, None] >= list(LEVELS.values())
        for history, scores in zip(_HISTORIES, judged, strict=True)
        for kind, chosen in kinds.items()
    }
