"""Which k is chosen, and what comes of a company's log with no options at all.

python -m benchmarks.choice_of_k planted
python -m benchmarks.choice_of_k real --data DIR
python -m benchmarks.choice_of_k company --data DIR --work DIR    # the only case on Spark
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import normalized_mutual_info_score

from benchmarks.datasets import Mail
from benchmarks.processes import run_job
from tmmsb_spark.evaluation.k_search import search_k
from tmmsb_spark.evaluation.selection import choose_k
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.simulation import PATTERNS, planted_design
from tmmsb_spark.storage.model_folder import read_model

_TRUE_KS = 4, 5, 7, 10, 14, 20, 25, 30
_PEOPLE_A_GROUP, _MESSAGES_A_PERSON, _REPLIES = 50, 80, 3
_REAL = {"enron": [2, 4, 8, 16, 32], "eu-core": [5, 10, 20, 40, 80]}


def planted(seeds: int) -> None:
    """The seeds take the patterns of B in turn."""
    for k in _TRUE_KS:
        people, picks = _PEOPLE_A_GROUP * k, []
        for seed in range(seeds):
            pattern, count = PATTERNS[seed % len(PATTERNS)], _MESSAGES_A_PERSON * people
            design = planted_design(people, count, k, pattern=pattern, replies=_REPLIES, seed=seed)
            simulator = design.simulator(design.draw_truth(seed))
            block, times = simulator.draw_timed(count, np.random.default_rng([seed, 1]))
            picks.append(_chosen(InMemory.of(block, people, times), seed))
        print(f"true k {k}: {picks}; target {0.85 * k:.1f} to {1.15 * k:.1f}", flush=True)


def real(data: Path, seeds: int) -> None:
    for name, ks in _REAL.items():
        mail = Mail.read(data / name)
        messages = InMemory.of(mail.block, mail.people, mail.times)
        scores = pd.DataFrame(choose_k(messages, ks, FitOptions()).summary["scores"]).set_index("k")
        picks = {criterion: int(scores[criterion].idxmax()) for criterion in ("bic", "heldout")}
        print(f"{name}: {[_chosen(messages, seed) for seed in range(seeds)]}; of {ks}: {picks}")


def company(data: Path, work: Path) -> None:
    """Whole processes: from the log to a report, and then one fit at the k that it chose."""
    (log,) = (data / "enron-all").glob("messages.csv*")
    work.mkdir(parents=True, exist_ok=True)
    report = run_job("report", log, "--output", work / "report.html", "--overwrite")
    (k,) = (line.split()[1] for _, line in report.lines if line.startswith("Chose "))
    fit = run_job("fit", log, "--k", k, "--output", work / "model", "--overwrite")

    people = read_model(str(work / "model")).people_table().to_pandas()
    people["activity"] = people.sent + people.received
    staff_mail = (people.activity * people.internal).groupby(people.group).sum()
    outside = (2 * staff_mail < people.activity.groupby(people.group).sum()).sum()
    labelled = pd.read_csv(data / "enron-all" / "labels.csv").merge(people).query("activity >= 10")
    nmi = normalized_mutual_info_score(labelled.label, labelled.group)
    print(f"k: {k}; target 24 to 100")
    print(f"groups whose mail is mostly outsiders': {outside}; target at most a tenth")
    print(f"NMI of {len(labelled):,} people: {nmi:.3f}; target 0.42 or more")
    print(f"report: {report}\nfit: {fit}")
    print(f"report ÷ fit: {report.seconds / fit.seconds:.2f}; target at most 3")


def _chosen(messages: InMemory, seed: int) -> int:
    options = FitOptions(seed=seed)
    return search_k(messages, options)["k"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["planted", "real", "company"])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    parser.add_argument("--work", type=Path, default=Path("work"), help="a folder for the results")
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    if args.case == "planted":
        planted(args.seeds)
    elif args.case == "real":
        real(args.data, args.seeds)
    else:
        company(args.data, args.work)
