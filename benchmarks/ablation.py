"""What each part of the recipient ranker is worth on real mail: train again without it. No Spark.

    python -m benchmarks.ablation --data DIR

The split and the two tasks are those of ``benchmarks.recipients``, on samples of their own.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import Mail
from benchmarks.fitting import fit
from benchmarks.recipients import GROUPS, later_messages, sampled
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.evaluation.recipient_measures import with_wrong_recipients
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.state import Activity, fits_one_task
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts, History
from tmmsb_spark.recipients.network import fit_network
from tmmsb_spark.recipients.ranker import CONTACT_SLIP, FEATURES, Ranker
from tmmsb_spark.recipients.training.backtest import (
    BacktestPlan,
    Examples,
    Gathered,
    cut_log,
    folds_of,
    training_examples,
)
from tmmsb_spark.recipients.training.digest import Clock, Digest
from tmmsb_spark.recipients.votes import Vote

SAMPLE = 10_000  # messages for each task
CANDIDATES = 30  # from each source


def of_votes(*votes: Vote) -> list[int]:
    return [FEATURES - window * len(Vote) + vote for window in (1, 2) for vote in votes]


PARTS = {  # columns of ``Ranker.features``
    "co-recipients": [2],
    "activity": [6, 7],
    "what the sender wrote": of_votes(Vote.SENT_SLOW, Vote.ALIKE_SENT, Vote.ALL_SENT),
    "the fast fade": of_votes(Vote.ANY_FAST, Vote.CLOSE_FAST, Vote.AGAINST_CLOSE_FAST),
    "votes against": of_votes(Vote.AGAINST_ALIKE, Vote.AGAINST_CLOSE_FAST, Vote.AGAINST_SAME),
}


@dataclass(frozen=True)
class Question:
    """Pairs of a draft and a person. The right person should have the highest score."""

    features: np.ndarray
    rows: np.ndarray
    is_right: np.ndarray
    # For a wrong recipient, the lowest odds win, and a contact's are lowered by this.
    handicaps: np.ndarray | None = None

    def measure(self, log_odds: np.ndarray) -> float:
        """The mean reciprocal rank, or for a wrong recipient the share named."""
        scores = log_odds if self.handicaps is None else self.handicaps - log_odds
        right = np.full(self.rows[-1] + 1, np.inf)  # where no candidate is right
        right[self.rows[self.is_right]] = scores[self.is_right]
        ahead = np.bincount(self.rows, scores > right[self.rows])
        tied = np.maximum(np.bincount(self.rows, scores == right[self.rows]), 1)
        if self.handicaps is None:
            return float(np.mean(np.isfinite(right) / (ahead + (tied + 1) / 2)))
        return float(np.mean((ahead == 0) / tied))


def train(mail: Mail, k: int) -> tuple[Ranker, Examples]:
    """As a fit does it, up to the network."""
    parameters, times = fit(mail.backend(), k)[0], mail.times.astype(float)
    is_small = fits_one_task(mail.activity.sum(), parameters.membership.size)
    plan, located = (
        BacktestPlan(Activity.of(mail.block, mail.people), is_small),
        Clock.of(times).place(mail.block, times),
    )
    folds = folds_of(cut_log(Gathered.of(located, plan), plan), parameters)
    stored = Digest.of(located, 1, plan.shares).oldest_first()
    ranker = Ranker(GroupChances.of(parameters).recounted(stored), History(stored))
    return ranker, training_examples(folds)


def questions(ranker: Ranker, earlier: Mail, messages: Drafts) -> list[Question]:
    """Forgotten and then wrong, each frozen and then live."""
    rng, found, sizes = np.random.default_rng(0), [], messages.block.sizes
    whole = sampled(messages, sizes > 1, SAMPLE, rng)
    block = whole.block
    hidden = block.starts[:-1] + rng.integers(block.sizes)
    short = Block.from_sizes(block.senders, block.sizes - 1, np.delete(block.recipients, hidden))
    for drafts in Drafts.frozen(short), replace(whole, block=short):
        rows, people = ranker.candidates(drafts, CANDIDATES)
        votes = ranker.votes(drafts, rows, people)
        features = ranker.features(short, rows, people, votes)
        found.append(Question(features, rows, people == block.recipients[hidden][rows]))

    whole = sampled(messages, (sizes > 1) & (sizes <= 10), SAMPLE, rng)
    contacts = earlier.block.pair_counts(earlier.people)
    _, spoilt = with_wrong_recipients(whole, contacts, rng.random(len(whole)))
    block = spoilt.block
    is_last = np.diff(block.rows, append=-1) != 0
    for drafts in Drafts.frozen(block), spoilt:
        votes = ranker.recipient_votes(drafts)
        handicaps = np.log(CONTACT_SLIP) * votes[:, :, Vote.SENT_SLOW].any(axis=1)
        features = ranker.features(block, block.rows, block.recipients, votes, leave_out=True)
        found.append(Question(features, block.rows, is_last, handicaps))
    return found


def measures(examples: Examples, asked: list[Question], without: list[int]) -> np.ndarray:
    kept = np.delete(np.arange(FEATURES), without)
    network = fit_network(examples.features[:, kept], examples.is_missing, examples.weights)
    return np.array([each.measure(network.log_odds(each.features[:, kept])) for each in asked])


def changes(folder: Path, k: int) -> dict[str, np.ndarray]:
    """By part: the change in each measure without it."""
    earlier, later = Mail.read(folder).split(0.8)
    messages = later_messages(earlier, later)
    ranker, examples = train(earlier, 1)
    found = {"groups (K = 1)": measures(examples, questions(ranker, earlier, messages), [])}
    ranker, examples = train(earlier, k)
    asked = questions(ranker, earlier, messages)
    found |= {part: measures(examples, asked, columns) for part, columns in PARTS.items()}
    with_all = measures(examples, asked, [])
    return {part: values - with_all for part, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    data = parser.parse_args().data
    by_log = [changes(data / name, k) for name, k in GROUPS.items()]
    rows = [
        [part, *(" / ".join(f"{100 * log[part][i]:+.1f}" for log in by_log) for i in range(4))]
        for part in by_log[0]
    ]
    print(f"Changes in hundredths, on {' / '.join(GROUPS)}")
    tasks = "forgotten, frozen", "forgotten, live", "wrong, frozen", "wrong, live"
    print(table(["without", *tasks], rows, left=[0]))


if __name__ == "__main__":
    main()
