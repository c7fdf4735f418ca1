"""Whether another seed, or other weeks of mail, give the same groups. Needs no Spark.

python -m benchmarks.trust --data DIR
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from benchmarks.datasets import Mail, label_shares
from benchmarks.fitting import Row, fit_mail, leiden_groups, show
from tmmsb_spark.evaluation.labels import nmi
from tmmsb_spark.inference.staff import ENOUGH_MAIL, among

# Each data set with its k, and its targets.
LOGS = {
    "enron": (12, {"other weeks": "≥ 0.93"}),
    "eu-core": (24, {"other weeks": "≥ 0.92"}),
    "enron-all": (68, {"seeds": "≥ 0.88", "other weeks": "≥ 0.82", "NMI": "≥ 0.43"}),
}

Method = Callable[[Mail, int, int], np.ndarray]  # from mail, k and a seed to everyone's group
METHODS: dict[str, Method] = {
    "tmmsb": lambda mail, k, seed: fit_mail(mail, k, seed)[0].groups,
    "Leiden": leiden_groups,
}


def agreement(one: pd.Series, other: pd.Series, people: np.ndarray) -> float:
    """The share of these people who are in the same group, once the groups are matched."""
    table = pd.crosstab(one.reindex(people), other.reindex(people)).to_numpy()
    return table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()


def with_ten_messages(mail: Mail) -> np.ndarray:
    """The staff who would be active if broadcasts counted in full."""
    block, _ = among(mail.block, np.where(mail.internal, np.arange(mail.people), -1))
    return mail.names[block.sent(mail.people) + block.received(mail.people) >= ENOUGH_MAIL]


def agreements(folder: Path, k: int, method: Method, seeds: int) -> Iterator[Row]:
    """A row for each two seeds. On other weeks, each seed leaves out another twentieth."""
    mail = Mail.read(folder)
    samples = [mail.other_weeks(seed) for seed in range(seeds)]
    whole = [pd.Series(method(mail, k, seed), mail.names) for seed in range(seeds)]
    parts = [pd.Series(method(part, k, seed), part.names) for seed, part in enumerate(samples)]
    shares = label_shares(folder, mail)
    is_labelled = shares.any(axis=1) & (mail.activity >= ENOUGH_MAIL)
    labels = shares.argmax(axis=1)[is_labelled]
    judged, active = with_ten_messages(mail), mail.names[mail.staff_messages >= ENOUGH_MAIL]
    for a, b in combinations(range(seeds), 2):
        yield {
            "seeds": agreement(whole[a], whole[b], judged),
            "other weeks": agreement(parts[a], parts[b], judged),
            "seeds, active alone": agreement(whole[a], whole[b], active),
            "other weeks, active alone": agreement(parts[a], parts[b], active),
            "NMI": np.mean([nmi(whole[i].to_numpy()[is_labelled], labels) for i in (a, b)]),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    parser.add_argument("--logs", nargs="+", choices=list(LOGS), default=list(LOGS))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    for name in args.logs:
        k, targets = LOGS[name]
        for label, method in METHODS.items():
            rows = agreements(args.data / name, k, method, args.seeds)
            show(f"{name}, k = {k}, {label}", rows, targets, "pairs of seeds")


if __name__ == "__main__":
    main()
