"""Fits in this process, with the default options, and tables of their measures."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from benchmarks.datasets import Mail
from tmmsb_spark.inference.communities import Graph, leiden
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.folding_in import continued_state, with_others
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.search import parameters_of, run_to_end, search
from tmmsb_spark.inference.staff import among, ids_of
from tmmsb_spark.inference.state import Restart

Row = dict[str, float]


def fit(backend: InMemory, k: int, **given: object) -> tuple[Parameters, Row]:
    """The model, and what it took."""
    options = FitOptions.of(**given)
    runs = search(backend, [k], options)
    return parameters_of(backend, runs, options)[0], _effort(runs[0])


def fit_mail(mail: Mail, k: int, seed: int) -> tuple[Parameters, Row]:
    """As a job fits it: the active staff define the groups, and the others are folded in."""
    core, rows = mail.defining(k)
    backend = core.backend()
    model, effort = fit(backend, k, seed=seed)
    return _for_everyone(model, rows, backend, mail, effort), effort


def warm_fit(mail: Mail, earlier: Parameters, among: Mail, seed: int) -> tuple[Parameters, Row]:
    """A warm start on ``mail``, from a model of the people in ``among``."""
    core, rows = mail.defining(earlier.k)
    backend, options = core.backend(), FitOptions(seed=seed)
    start = continued_state(earlier, core.rows_in(among), backend.activity, options)
    runs = run_to_end(backend, [Restart(start)], options)
    model, effort = parameters_of(backend, runs, options)[0], _effort(runs[0])
    return _for_everyone(model, rows, backend, mail, effort), effort


def _for_everyone(
    model: Parameters, rows: np.ndarray, core: InMemory, mail: Mail, effort: Row
) -> Parameters:
    if len(rows) == mail.people:
        return model
    touched = np.flatnonzero(mail.block.touches(ids_of(rows, mail.people) < 0))
    theirs = InMemory.of(mail.block.take(touched), mail.people, mail.times[touched])
    deliveries = len(mail.block.recipients)
    return with_others(model, rows, core, theirs, deliveries, FitOptions(alpha=effort["α"]))


def _effort(run: Restart) -> Row:
    alpha = run.state.alpha(FitOptions.alpha)
    return {"iterations": len(run.history), "replies": run.state.burstiness, "α": alpha}


def leiden_groups(mail: Mail, k: int, seed: int) -> np.ndarray:
    """The rival: communities of the staff's log(1 + count) edges, at the resolution that gives k.

    Only the communities with a quarter of a group's mean share of the edges count towards k.
    """
    block, _ = among(mail.block, np.where(mail.internal, np.arange(mail.people), -1))
    edges = Graph.of(block.pair_counts(mail.people)).edges
    strengths, too_low, too_high, resolution = edges.sum(axis=1), 0.0, np.inf, 1.0
    tried = []
    for _ in range(12):
        labels = leiden(edges, resolution, seed)
        count = np.count_nonzero(np.bincount(labels, strengths) >= strengths.sum() / k / 4)
        tried.append((abs(count - k), labels))
        if count == k:
            break
        too_low, too_high = (resolution, too_high) if count < k else (too_low, resolution)
        resolution = min(2 * resolution, (too_low + too_high) / 2)
    return min(tried, key=lambda one: one[0])[1]


def show(
    title: str, rows: Iterable[Row], targets: dict[str, str] | None = None, unit: str = "seeds"
) -> None:
    table = pd.DataFrame(rows)
    print(f"{title}: median (range) of {len(table)} {unit}")
    for name, values in table.items():
        line = f"  {name}: {values.median():.4g} ({values.min():.4g} to {values.max():.4g})"
        print(f"{line}; target {targets[name]}" if name in (targets or {}) else line, flush=True)
