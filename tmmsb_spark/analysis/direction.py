"""Which groups open threads to which, where the log says so, and otherwise which send more.

It is counted in the mail, by main group. B would not do: it speaks of the group that someone acts
in on one message, and is often false of a group's members.
"""

from dataclasses import dataclass

import numpy as np

from tmmsb_spark.analysis.memberships import largest_first, least_share
from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.storage.model_folder import StoredModel


def opened_traffic(model: StoredModel) -> Traffic:
    """The model's openings, with both directions of a link counted on the same share of their mail.

    Otherwise the side whose mail is better marked would seem to open the threads.
    """
    opened = Traffic(model, "openings")
    if model.table("unmarked") is None:
        return opened
    everything, unmarked = Traffic(model, "conversations"), Traffic(model, "unmarked")
    marked = _marked_share(everything.between, unmarked.between)
    kept, main = np.minimum(1, marked.T / marked), opened.main
    opened.between *= kept
    opened.to_groups *= kept[main]
    opened.from_groups *= kept.T[main]
    # This is set against all that people sent, so it is scaled up to that.
    sent, sent_unmarked = (np.bincount(main + 1, t.to_anyone) for t in (everything, unmarked))
    opened.to_anyone /= _marked_share(sent, sent_unmarked)[main + 1]
    return opened


def _marked_share(messages: np.ndarray, unmarked: np.ndarray) -> np.ndarray:
    """As if there were one more marked message, so that no mail at all counts as marked."""
    return 1 - np.minimum(unmarked, messages) / (messages + 1)


_MOSTLY = 2 / 3
_FEWEST_MEMBERS = 3  # the habit of a smaller group is that of a person


@dataclass(frozen=True)
class Link:
    """Two groups, of which the first has most of the threads, or messages, between them."""

    source: int
    target: int
    threads: float
    back: float | None  # the other way; None if too few people are behind them
    opener: int | None  # someone who has over half of ``threads``, and may be named


class Direction:
    """For a model with ``openings``. With ``fewest``, no number rests on fewer people."""

    def __init__(self, model: StoredModel, fewest: int = 0) -> None:
        opened, k = opened_traffic(model), model.parameters.k
        main, active = opened.main, opened.main >= 0
        self.links = lopsided_links(opened, fewest)
        threads, opened_share = with_other_groups(opened.between)
        sent = np.bincount(main[active], model.sent[active], k)
        replies = sent - np.bincount(main[active], opened.to_anyone[active], k)
        self.reply_share = (replies / np.maximum(sent, 1)).clip(0)  # of all that its members sent

        is_written_to = _is_most(1 - opened_share, threads, 2 * k)
        cases = {  # the first that holds is the group's habit
            "": opened.members < max(_FEWEST_MEMBERS, fewest),
            "opens": _is_most(opened_share, threads, 2 * k),
            "answers": is_written_to & (self.reply_share > 0.5),
            "reads": is_written_to,
        }
        self.habits = np.select(list(cases.values()), list(cases), "")
        self._threads = threads

    def that_mostly(self, habit: str) -> list[int]:
        """The groups with this habit, the one with most threads first."""
        return largest_first(self._threads, self.habits == habit).tolist()


def with_other_groups(opened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's threads with other groups, and the share of them that it opened."""
    across = opened * ~np.eye(len(opened), dtype=bool)
    threads = across.sum(axis=1) + across.sum(axis=0)
    return threads, across.sum(axis=1) / np.where(threads > 0, threads, np.inf)


def lopsided_links(traffic: Traffic, fewest: int) -> list[Link]:
    """The busiest first."""
    main, is_shown = traffic.main, traffic.rests_on(fewest)
    across = traffic.between * ~np.eye(len(is_shown), dtype=bool)
    both_ways = across + across.T
    share = across / np.where(both_ways > 0, both_ways, 1)
    is_one_way = _is_most(share, both_ways, int(np.count_nonzero(both_ways)))
    links = []
    for source, target in np.argwhere(is_one_way & is_shown).tolist():
        threads = float(across[source, target])
        back = float(across[target, source]) if is_shown[target, source] else None
        openers = np.flatnonzero((main == source) & (traffic.to_groups[:, target] > threads / 2))
        opener = int(openers[0]) if len(openers) and not fewest else None
        links.append(Link(source, target, threads, back, opener))
    return sorted(links, key=lambda link: -link.threads)


def _is_most(share: np.ndarray, threads: np.ndarray, candidates: int) -> np.ndarray:
    """Two thirds as counted, and over a half whatever chance may have done."""
    return (share >= _MOSTLY) & (least_share(share, threads, candidates) > 0.5)
