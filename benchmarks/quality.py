"""How well a fit recovers simulated groups, and how well it does on real mail. Needs no Spark.

python -m benchmarks.quality recovery direction groups mixing --data DIR
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import rankdata

from benchmarks import direction, mixing
from benchmarks.datasets import Mail, label_shares
from benchmarks.fitting import Row, fit, fit_mail, leiden_groups, show
from tmmsb_spark.evaluation.labels import nmi
from tmmsb_spark.evaluation.selection import choose_k
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.simulation import PRESETS, Design, planted_design

RELATIVE_B, B_ERROR = "largest error in B ÷ largest entry", "largest error in B"
PI_ERROR, COVERED = "mean error in π", "shares above 0.1 within 1.645 sd"
FLOW_ERROR, RIGHT_GROUP = "flow error", "people in the right group"

# Each data set with its k, and the targets for NMI and the last rank.
REAL = {"enron": (16, "≥ 0.77", "≤ 16.0"), "eu-core": (42, "≥ 0.735", "≤ 39.5")}


def errors(fitted: Parameters, truth: Parameters) -> Row:
    """Both are for the same people in the same order."""
    model = fitted.matched_to(truth.membership)
    distances = np.abs(model.membership - truth.membership)
    is_covered = distances <= 1.645 * model.membership_sd
    return {
        FLOW_ERROR: np.abs(model.flows() - truth.flows()).sum(axis=1).mean() / 2,
        "within": np.diag(model.flows()).mean(),
        "truly within": np.diag(truth.flows()).mean(),
        RIGHT_GROUP: np.mean(model.groups == truth.groups),
        RELATIVE_B: np.abs(model.B - truth.B).max() / truth.B.max(),
        B_ERROR: np.abs(model.B - truth.B).max(),
        PI_ERROR: distances.mean(),
        COVERED: is_covered[truth.membership > 0.1].mean(),
    }


def recovered(design: Design, seeds: int, is_marked: bool = True, **given: object) -> Iterator[Row]:
    for seed in range(seeds):
        truth = design.draw_truth(seed)
        rng = np.random.default_rng(seed)
        block, times = design.simulator(truth).draw_timed(design.messages, rng)
        block = block if is_marked else replace(block, marks=None)
        model, effort = fit(InMemory.of(block, design.people, times), truth.k, seed=seed, **given)
        yield errors(model, truth) | effort


def recovery(args: argparse.Namespace) -> None:
    """Workload L itself is fitted, and measured in the same way, by ``benchmarks.simulated``."""
    paper_3, covered = PRESETS["paper-3"], {COVERED: "0.80 to 0.95"}
    rows = recovered(paper_3, args.simulations, variant="paper")
    show("paper-3", rows, {B_ERROR: "≤ 0.030"} | covered)
    picks = []
    for seed in range(args.seeds):
        block = paper_3.simulator(paper_3.draw_truth(seed)).draw(650, np.random.default_rng(seed))
        options = FitOptions(variant="paper", seed=seed)
        picks.append(choose_k(InMemory.of(block, 65), range(2, 8), options).summary["k"])
    print(f"paper-3: over k = 2 to 7, BIC picks {picks}; target 4 every time")
    for pattern in "ring", "scattered":
        rows = recovered(planted_design(10_000, 1_000_000, 20, pattern=pattern), 1)
        show(
            f"a tenth of L, {pattern}", rows, {RELATIVE_B: "≤ 0.05", PI_ERROR: "≤ 0.006"} | covered
        )
    for name, shape in {
        "α = 0.05": {},
        "α = 0.05, in threads": {"replies": 3},
        "α = 0.25": {"alpha": 0.25},
        "α = 0.25, in threads": {"alpha": 0.25, "replies": 3},
        "uneven, in threads": {"variant": "degree-corrected", "size_spread": 0.7, "replies": 3},
    }.items():
        design = planted_design(500, 50_000, 6, pattern="scattered", **shape)
        show(f"500 people, {name}", recovered(design, args.seeds), covered)


def who_writes_to_whom(args: argparse.Namespace) -> None:
    """The logs are those of ``simulate --replies``."""
    for is_marked, how in (True, "with is_reply"), (False, "without it"):
        rows = recovered(direction.TABLE_2, args.seeds, is_marked)
        show(f"Table 2, {how}", rows, {FLOW_ERROR: "≤ 0.07", RIGHT_GROUP: "≥ 0.94"})
        rows = recovered(direction.QUIET_THREADS, args.seeds, is_marked)
        show(f"quiet threads, {how}", rows, {FLOW_ERROR: "≤ 0.22", PI_ERROR: "≤ 0.028"})
    for name, k in ("enron", 12), ("eu-core", 24):
        rows = direction.one_way_groups(args.data / name, k, args.seeds)
        show(f"one-way groups, {name}", rows, {"told apart": "≥ 0.93"})


def last_rank(chances: np.ndarray, test: Block) -> float:
    np.fill_diagonal(chances, -1)
    ranks = rankdata(-chances, axis=1)[test.senders[test.rows], test.recipients]
    return np.maximum.reduceat(ranks, test.starts[:-1]).mean()


def predicted(folder: Path, k: int, seeds: int) -> Iterator[Row]:
    """Fit the first 80% by time, and test on the later messages whose people all occur in it."""
    earlier, later = Mail.read(folder).split(0.8)
    test = later.among(earlier)
    shares = label_shares(folder, earlier)
    is_labelled, previous = shares.any(axis=1), None
    labels = shares.argmax(axis=1)[is_labelled]
    for seed in range(seeds):
        model, effort = fit_mail(earlier, k, seed)
        receive = model.receive_probability()
        yield {
            "NMI": nmi(model.groups[is_labelled], labels),
            "Leiden's NMI": nmi(leiden_groups(earlier, k, seed)[is_labelled], labels),
            "last rank": last_rank(model.membership @ receive.T, test),
            "last rank, given the size": last_rank(
                model.membership @ (receive / receive.sum(axis=0)).T, test
            ),
            "NMI with the seed before": np.nan if previous is None else nmi(model.groups, previous),
        } | effort
        previous = model.groups


def groups(args: argparse.Namespace) -> None:
    for name, (k, least_nmi, most_rank) in REAL.items():
        rows = predicted(args.data / name, k, args.seeds)
        show(f"{name}, k = {k}", rows, {"NMI": least_nmi, "last rank": most_rank})


def mixed_membership(args: argparse.Namespace) -> None:
    rows = mixing.lists(args.data / "kernel-lists", 20, args.seeds)
    targets = {"NMI": "≥ 0.53", "distance": "≤ 0.25", "found": "≥ 0.49", "false": "≤ 0.05"}
    show("lists, kernel-lists", rows, targets)
    for name, found, others in ("enron", "≥ 0.65", "≤ 0.22"), ("eu-core", "≥ 0.55", "≤ 0.18"):
        rows = mixing.merged(args.data / name, REAL[name][0], args.seeds)
        show(f"merged people, {name}", rows, {"found": found, "others": others})
    rows = mixing.swapped(args.data / "eu-core", 42, args.seeds)
    show("swapped people, eu-core", rows, {"followed": "≥ 0.92", "others": "≤ 0.04"})


TABLES = {
    "recovery": recovery,
    "direction": who_writes_to_whom,
    "groups": groups,
    "mixing": mixed_membership,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="+", choices=list(TABLES))
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--simulations", type=int, default=100, help="seeds for paper-3")
    args = parser.parse_args()
    for name in args.tables:
        TABLES[name](args)


if __name__ == "__main__":
    main()
