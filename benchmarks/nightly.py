"""What a night costs, and how far folded nights drift from a refit.

    python -m benchmarks.nightly --data DIR speed
    python -m benchmarks.nightly --data DIR drift [--log kernel-lists] [--k 20]

DIR holds the folders of the public logs. `prepare` only builds the stores that `speed` uses.
"""

import argparse
import json
import shutil
import tempfile
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.datasets import Mail
from benchmarks.fitting import fit, show, warm_fit
from benchmarks.processes import run_job
from benchmarks.workloads import addresses
from tmmsb_spark.engine.vocabulary import Batch, NamedBatch, person_ids
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables
from tmmsb_spark.storage.model_folder import StoredModel, pair_table, write_model
from tmmsb_spark.workflows.nightly.folding import Addition

DAY, NIGHTS = 86_400, 30
MESSAGES = 460_000  # of each copy
STORES = {"two years": 730, "a tenth": 73}  # days


def two_years(data: Path) -> Mail:
    """The first messages of `kernel-lists`, with their times squeezed into 731 days."""
    mail = Mail.read(data / "kernel-lists").take(np.arange(MESSAGES))
    start = np.quantile(mail.times, 0.001)  # a few stray dates come long before
    shares = np.maximum(mail.times - start, 0) / (mail.times[-1] + 1 - start)
    return replace(mail, times=(start // DAY * DAY + shares * 731 * DAY).astype(np.int64))


def as_date(day: int) -> date:
    return datetime.fromtimestamp(day * DAY, UTC).date()


def between(mail: Mail, first: int, last: int) -> Mail:
    days = mail.times // DAY
    return mail.take(np.flatnonzero((first <= days) & (days <= last)))


def write_copies(mail: Mail, copies: int, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for copy in range(copies):
        names, block = addresses(mail, copy), mail.block
        columns = {
            "message_id": [f"{name}-{copy}-{i}" for i in range(len(mail))],
            "timestamp": pa.array(mail.times * 1_000_000, pa.timestamp("us", "UTC")),
            "sender": names.take(block.senders),
            "recipients": pa.ListArray.from_arrays(block.starts, names.take(block.recipients)),
        }
        pq.write_table(pa.table(columns), folder / f"{name}-{copy}.parquet", 200_000)


def prepare(data: Path, work: Path, copies: int) -> date:
    """For each store: its log, the log's last day alone, and the store up to the day before."""
    mail = two_years(data)
    night = int(mail.times[-1] // DAY)
    for days in STORES.values():
        folder = work / f"nightly-{days}"
        if not (folder / "store" / "current.json").exists():
            write_copies(between(mail, night - days, night - 1), copies, folder / "log", "earlier")
            # The small store's rates last a day, so it is ordinary only after a night sets them.
            for day in night - 2, night - 1:
                options = "--store", folder / "store", "--day", as_date(day), "--k", 20
                run_job("nightly", folder / "log", *options)
            for name in "log", "day":
                write_copies(between(mail, night, night), copies, folder / name, "day")
    return as_date(night)


def speed(data: Path, work: Path, copies: int, repeats: int) -> None:
    night, large = prepare(data, work, copies), work / f"nightly-{STORES['two years']}"

    def timed_night(name: str, source: str) -> float:
        folder = work / f"nightly-{STORES[name]}"
        store = shutil.copytree(folder / "store", folder / "copy")
        try:
            seconds = run_job("nightly", folder / source, "--store", store, "--day", night).seconds
            record = json.loads((store / "runs" / f"{night}.json").read_text())
        finally:
            shutil.rmtree(store)
        sizes = f"{record['messages']:,} of {record['stored']['messages']:,} messages"
        how = record["fit"]["refit_reason"] or "folded in"
        print(f"{name}, from the {source} ({sizes}, {how}): {seconds:.1f} s, {record['seconds']}")
        return seconds

    for _ in range(repeats):
        cold = run_job("fit", large / "log", "--k", 20, "--output", large / "cold", "--overwrite")
        print(f"cold fit: {cold.seconds:.1f} s")
        ordinary, small = (timed_night(name, "day") for name in STORES)
        rereading = timed_night("two years", "log")
        print(
            f"night ÷ cold fit = {ordinary / cold.seconds:.2f} "
            f"({rereading / cold.seconds:.2f} given the whole log); "
            f"÷ a tenth = {ordinary / small:.2f}",
            flush=True,
        )


def drift(folder: Path, k: int, seeds: int) -> None:
    """Thirty nights in a row are folded in, though the job itself would refit sooner."""
    mail = Mail.read(folder)
    last = int(np.quantile(mail.times, 0.9) // DAY)  # the last months of these logs are thin
    earlier, whole = between(mail, 0, last - NIGHTS), between(mail, 0, last)
    print(f"{folder.name}, k = {k}: {len(whole) - len(earlier):,} messages onto {len(earlier):,}")
    cold = [fit(whole.backend(), k, seed=seed)[0] for seed in range(seeds + 1)]
    draws = whole.activity
    rows, is_new = whole.rows_in(earlier), whole.rows_in(earlier) == earlier.people
    found = []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as scratch:
            start = stored_fit(earlier, k, seed, Location.of(scratch) / "start")
            folded = after_nights(start, mail, last, Location.of(scratch))
        folded_in = folded.parameters.of_people(person_ids(names_of(whole), folded.people))
        refit = warm_fit(whole, start.parameters, earlier, seed)[0]
        unmoved = np.vstack([start.parameters.membership, np.full(k, 1 / k)])[rows]
        cases = {
            "two seeds": distances(cold[seed + 1].membership, cold[seed]),
            "nights to a cold fit": distances(folded_in.membership, cold[seed]),
            "a refit to a cold fit": distances(refit.membership, cold[seed]),
            "nights to a refit": distances(folded_in.membership, refit),
            "no nights to a refit": distances(unmoved, refit),
        }
        for_everyone = {name: values.mean() for name, values in cases.items()}
        by_mail = {f"{name}, by mail": np.average(d, weights=draws) for name, d in cases.items()}
        of_new = {
            f"{name}, newcomers": d[is_new].mean() for name, d in cases.items() if any(is_new)
        }
        found.append(for_everyone | by_mail | of_new)
    show("The share of a membership that differs", found)


def names_of(mail: Mail) -> pa.Array:
    """They sort as the people's numbers do."""
    return pa.array([f"{name:09}" for name in mail.names])


def stored_fit(mail: Mail, k: int, seed: int, folder: Location) -> StoredModel:
    parameters, facts = fit(mail.backend(), k, seed=seed)
    pairs = mail.block.pair_counts(mail.people).tocoo()
    write_tables(folder / "pairs", iter([pair_table((pairs.row, pairs.col, pairs.data))]))
    info = {
        "last_time": datetime.fromtimestamp(int(mail.times[-1]), UTC).isoformat(),
        "options": {"alpha": facts["α"]},
        "burstiness": facts["replies"],
    }
    counts = mail.block.sent(mail.people), mail.block.received(mail.people)
    return write_model(StoredModel(folder, names_of(mail), parameters, *counts, info))


def after_nights(model: StoredModel, mail: Mail, last: int, scratch: Location) -> StoredModel:
    def named(first: int, last: int) -> NamedBatch:
        some = between(mail, first, last)
        return NamedBatch(
            Batch(some.block, some.times.astype(float)), names_of(some).cast("string")
        )

    for day in range(last - NIGHTS + 1, last + 1):
        addition = Addition(model, named(day, day), named(day - 2, day - 1), True)
        model = addition.write(scratch / str(day), np.ones(len(addition.people), bool))
    return model


def distances(membership: np.ndarray, other: Parameters) -> np.ndarray:
    """Total variation by person, once the groups are matched."""
    return np.abs(other.matched_to(membership).membership - membership).sum(axis=1) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["prepare", "speed", "drift"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="scratch folder")
    parser.add_argument("--log", default="kernel-lists", help="for drift")
    parser.add_argument("--k", type=int, default=20, help="for drift")
    parser.add_argument("--copies", type=int, default=5, help="of the log, for speed")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    work = args.work / f"{args.copies}-copies"
    if args.case == "prepare":
        prepare(args.data, work, args.copies)
    elif args.case == "speed":
        speed(args.data, work, args.copies, args.repeats)
    else:
        drift(args.data / args.log, args.k, args.repeats)


if __name__ == "__main__":
    main()
