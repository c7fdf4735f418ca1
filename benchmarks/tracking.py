"""How many planted moves ``track`` finds, and how many it invents. Needs no Spark.

python -m benchmarks.tracking [--case moving still quiet] [--seeds 10 11] [--k 4 8] [--alpha 0.1]
python -m benchmarks.tracking --data DIR      # real mail, with people swapped half-way
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.datasets import Mail, label_shares
from benchmarks.mixing import paired
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.search import parameters_of, search
from tmmsb_spark.inference.simulation import Simulator, planted_design
from tmmsb_spark.inference.staff import among, defining_people, ids_of, messages_among
from tmmsb_spark.workflows.tracking.chain import Carried, WindowFit, fit_window

CASES = {"moving": (0.05, 0.0), "still": (0.0, 0.0), "quiet": (0.0, 0.5)}  # moving, quiet
REAL = {"enron": 9, "eu-core": 20}  # with k


@dataclass(frozen=True)
class Scenario:
    """Half-way, each mover's main group trades its share with another group, chosen at random."""

    k: int
    alpha: float
    moving: float = 0.05
    quiet: float = 0.0  # the share of people with 1% to 10% of the usual mail
    people: int = 500
    messages: int = 20_000
    windows: int = 6

    def draw(self, seed: int) -> tuple[list[Block], dict[int, float]]:
        """Each window's messages, and the share of membership that each mover shifted."""
        rng = np.random.default_rng([seed, 1])
        variant = "degree-corrected" if self.quiet else "paper"
        design = planted_design(self.people, self.messages, self.k, self.alpha, variant=variant)
        is_quiet = rng.random(self.people) < self.quiet
        volume = np.where(is_quiet, 10 ** rng.uniform(-2, -1, self.people), 1)
        before = replace(design.draw_truth(seed), popularity=volume)
        movers = rng.choice(self.people, round(self.moving * self.people), replace=False)
        old = before.groups[movers]
        new = (old + rng.integers(1, self.k, len(movers))) % self.k
        membership = before.membership.copy()
        membership[movers, old] = before.membership[movers, new]
        membership[movers, new] = before.membership[movers, old]
        after = replace(before, membership=membership)
        truths = [before if w < self.windows // 2 else after for w in range(self.windows)]
        shifts = before.membership[movers, old] - membership[movers, old]
        blocks = [Simulator.of(truth, volume).draw(self.messages, rng) for truth in truths]
        return blocks, dict(zip(movers.tolist(), shifts, strict=True))


def follow(
    blocks: list[Block],
    people: int,
    k: int,
    strength: float = DEFAULTS.strength,
    times: list[np.ndarray] | None = None,
) -> Iterator[tuple[np.ndarray, WindowFit]]:
    """The people with a say, and the fit of each window, with the default options."""
    carried, options, so_far = Carried.blank(people, k), FitOptions(), np.zeros(people)
    for window, block in enumerate(blocks):
        so_far += messages_among(block, np.ones(people, bool))
        ids = np.flatnonzero(messages_among(block, carried.is_followed(so_far)))
        if window == 0:
            ids = defining_people(so_far, partial(messages_among, block), k)
        block, kept = among(block, ids_of(ids, people))
        backend = InMemory.of(block, len(ids), times and times[window][kept])
        if window == 0:
            runs = search(backend, [k], options)
            opening = parameters_of(backend, runs, options)[0].numbered_by_size()
            options = replace(options, alpha=runs[0].state.alpha(options.alpha))
            carried.update(ids, Carried.first(opening, options.alpha, backend.activity, 1))
        fit = fit_window(backend, carried.of(ids), window, strength, options)
        carried.update(ids, fit.carried)
        yield ids, fit


def measure(scenario: Scenario, seed: int) -> str:
    """A report is false if it is about anyone but a mover, comes early, or comes twice."""
    blocks, movers = scenario.draw(seed)
    missing, false = set(movers), 0
    for window, (ids, fit) in enumerate(follow(blocks, scenario.people, scenario.k)):
        reported = set(ids[fit.moves.rows])
        found = reported & missing if window >= scenario.windows // 2 else set()
        missing -= found
        false += len(reported - found)
    missed = " ".join(sorted(f"{movers[person]:.2f}" for person in missing))
    line = f"found {len(movers) - len(missing)} of {len(movers)}, false {false}"
    return f"{line}; shifts missed: {missed}" if missed else line


def swapped(folder: Path, k: int, windows: int, seed: int) -> str:
    """Real mail in windows of equal volume. Half-way, 8% of the people trade ids in pairs.

    They are busy in both halves, and the two of a pair are in different departments. The log's own
    moves are not known, so the reports on other people are counted beside those without any swap.
    """
    mail = Mail.read(folder)
    parts = [mail.block.take(rows) for rows in np.array_split(np.arange(len(mail)), windows)]
    halves = Block.join(parts[: windows // 2]), Block.join(parts[windows // 2 :])
    activity = np.min([half.sent(mail.people) + half.received(mail.people) for half in halves], 0)
    shares = label_shares(folder, mail)
    candidates = np.flatnonzero((activity >= 30) & shares.any(axis=1))
    pairs = paired(candidates, shares.argmax(axis=1), mail.activity, 0.08 * mail.people, seed)
    ids = np.arange(mail.people)
    ids[pairs] = pairs[::-1]
    altered = parts[: windows // 2] + [
        replace(part, senders=ids[part.senders], recipients=ids[part.recipients])
        for part in parts[windows // 2 :]
    ]

    def reports(blocks: list[Block]) -> list[set[int]]:
        fits = follow(blocks, mail.people, k, times=np.array_split(mail.times, windows))
        return [set(ids[fit.moves.rows]) for ids, fit in fits]

    with_swaps, movers = reports(altered), set(pairs.ravel())
    found = movers & set().union(*with_swaps[windows // 2 :])
    others = sum(len(people - movers) for people in with_swaps)
    return (
        f"found {len(found)} of {len(movers)}; {others} reports on the other "
        f"{mail.people - len(movers)} people; {sum(map(len, reports(parts)))} without swaps"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=list(CASES), nargs="+", default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    parser.add_argument("--k", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--alpha", type=float, nargs="+", default=[0.05, 0.1, 0.25])
    parser.add_argument("--data", type=Path, help="the public data sets, in place of simulations")
    args = parser.parse_args()
    if args.data:
        for (name, k), seed in product(REAL.items(), args.seeds):
            print(
                f"{name}, k {k}, seed {seed}: {swapped(args.data / name, k, 6, seed)}", flush=True
            )
        return
    for case, k, alpha, seed in product(args.case, args.k, args.alpha, args.seeds):
        result = measure(Scenario(k, alpha, *CASES[case]), seed)
        print(f"{case}, k {k}, alpha {alpha}, seed {seed}: {result}", flush=True)


if __name__ == "__main__":
    main()
