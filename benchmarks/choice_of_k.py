"""Which k each criterion picks: on simulations with a known k, and on real mail. No Spark.

python -m benchmarks.choice_of_k planted
python -m benchmarks.choice_of_k real --data DIR
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.datasets import Mail
from tmmsb_spark.evaluation.messages import LocalMessages
from tmmsb_spark.evaluation.selection import choose_k
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.simulation import PRESETS, Simulator, planted_design

_PLANTED = [
    ("paper-3", PRESETS["paper-3"], "paper", range(2, 8)),
    ("paper-3", PRESETS["paper-3"], "degree-corrected", range(2, 8)),
    (
        "ring",
        planted_design(150, 3000, 5, variant="degree-corrected"),
        "degree-corrected",
        range(3, 9),
    ),
]
_REAL = {"enron": [2, 4, 8, 16, 32], "eu-core": [5, 10, 20, 40, 80]}


def planted() -> None:
    for name, design, variant, ks in _PLANTED:
        picks = []
        for seed in range(10):
            rng = np.random.default_rng([seed, 1])
            block = Simulator.of(design.draw_truth(seed)).draw(design.messages, rng)
            options = FitOptions(variant=variant, seed=seed)
            picks.append(_picks(LocalMessages.of(block, design.people), ks, options))
        print(f"{name} (true k {len(design.B)}), fitted as {variant}:\n{pd.DataFrame(picks).T}")


def real(data: Path) -> None:
    for name, ks in _REAL.items():
        mail = Mail.read(data / name)
        print(name, ks, _picks(LocalMessages.of(mail.block, mail.people), ks, FitOptions()))


def _picks(messages, ks, options: FitOptions) -> dict[str, int]:
    """Hiding pairs changes the fits, so that criterion has a search of its own."""
    scores = pd.DataFrame(choose_k(messages, ks, options).summary["scores"]).set_index("k")
    picks = {criterion: int(scores[criterion].idxmax()) for criterion in ("bic", "heldout")}
    return picks | {"pairs": choose_k(messages, ks, options, "pairs").summary["k"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["planted", "real"])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    args = parser.parse_args()
    planted() if args.case == "planted" else real(args.data)
