"""Speed, memory and recovery on large simulated logs. Run nothing beside it.

python -m benchmarks.simulated L [--pattern ring]   # beside MLlib's ALS
python -m benchmarks.simulated million              # from the log to a report, with K open
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse

from benchmarks.processes import run_job, run_module
from benchmarks.quality import COVERED, FLOW_ERROR, PI_ERROR, RELATIVE_B, errors
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.inference.simulation import Simulator
from tmmsb_spark.storage.model_folder import read_model

K = 20
L_PEOPLE, L_MESSAGES = 100_000, 10_000_000
_BLOCK = 500_000  # messages, as in a fit


def workload_l(work: Path, pattern: str, patience: float) -> None:
    """A fit beside ALS, and one iteration beside its two sparse products."""
    log = simulated(work / f"L-{pattern}", L_PEOPLE, L_MESSAGES, "--pattern", pattern)
    # The products wait on memory, and their time drifts: take it on both sides of the fit.
    matrices, model = _message_matrices(log / "truth"), work / "model"
    before = _time_products(matrices)
    fit = run_job("fit", log / "messages", "--k", K, "--output", model, "--overwrite")
    products = (before + _time_products(matrices)) / 2
    iteration = np.median(np.diff(fit.times_of("Iteration")))
    print(f"fit: {fit}\n  {fit.phases}\n  {_recovery(model, log / 'truth')}")
    print(f"an iteration {iteration:.2f} s ÷ its products = {iteration / products:.2f}", flush=True)
    most = patience * fit.seconds
    als = run_module("benchmarks.references", log / "messages", most_seconds=most)
    print(f"MLlib's ALS: {als}; fit ÷ this {fit.seconds / als.seconds:.2f}")


def million(work: Path) -> None:
    """A million people in groups of uneven size, and 30 million messages in threads."""
    log = simulated(work / "million", 1_000_000, 30_000_000, "--size-spread", 1, "--replies", 3)
    model, page = work / "model", work / "million.html"
    outputs = "--save-model", model, "--output", page, "--overwrite"
    report = run_job("report", log / "messages", *outputs)
    print(f"report: {report}\n  {report.phases}\n  longest silence {report.longest_silence:.0f} s")
    k = read_model(str(model)).parameters.k
    print(f"  {k} groups of a true {K}; the page has {page.stat().st_size / 1e6:.1f} MB")
    if k == K:
        print(f"  {_recovery(model, log / 'truth')}")


def simulated(folder: Path, people: int, messages: int, *shape: object) -> Path:
    if not folder.exists():
        sizes = "--people", people, "--messages", messages, "--k", K
        print(f"simulate: {run_job('simulate', *sizes, *shape, '--output', folder)}", flush=True)
    return folder


def _message_matrices(truth: Path) -> list[sparse.csr_array]:
    """Messages × [senders | recipients], in blocks, for as many messages as L has."""
    simulator, matrices = Simulator.of(read_model(str(truth)).parameters), []
    for seed in range(L_MESSAGES // _BLOCK):
        block = simulator.draw(_BLOCK, np.random.default_rng(seed)).collapsed()
        halves = [
            make(L_PEOPLE, np.float32) for make in (block.sender_matrix, block.recipient_matrix)
        ]
        matrices.append(sparse.hstack(halves, format="csr"))
    return matrices


def _time_products(matrices: list[sparse.csr_array]) -> float:
    """X @ table and X.T @ φ, on every core at once: SciPy frees the GIL."""
    table, times = np.ones((matrices[0].shape[1], K), np.float32), []
    with ThreadPoolExecutor(len(psutil.Process().cpu_affinity())) as pool:
        for _ in range(15):
            began = time.perf_counter()
            list(pool.map(lambda X: (X.T @ (X @ table)).shape, matrices))
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def _recovery(model: Path, true_model: Path) -> str:
    fitted, truth = read_model(str(model)), read_model(str(true_model))
    true_parameters = truth.parameters.of_people(person_ids(fitted.people, truth.people))
    found = errors(fitted.parameters, true_parameters)
    listed = ", ".join(
        f"{name} {found[name]:.4f}" for name in (FLOW_ERROR, RELATIVE_B, PI_ERROR, COVERED)
    )
    return f"{listed}; converged: {fitted.info['converged']}"


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("case", choices=["L", "million"])
    add("--work", type=Path, default=Path("benchmarks/work"), help="scratch folder")
    add("--pattern", choices=["scattered", "ring"], default="scattered", help="of L's B")
    add("--patience", type=float, default=np.inf, help="stop ALS at this many times our time")
    args = parser.parse_args()
    if args.case == "L":
        workload_l(args.work, args.pattern, args.patience)
    else:
        million(args.work)


if __name__ == "__main__":
    main()
