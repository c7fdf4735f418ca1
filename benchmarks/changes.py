"""What the page of ``track`` states where nothing changed, and which planted changes it finds.

python -m benchmarks.changes DIR/eu-core --k 24 [--seeds 0 1] [--later 0.5] [--planted]

The weeks of a real log are dealt at random into two periods, so that only chance tells them apart.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.datasets import Mail
from benchmarks.mixing import paired
from tmmsb_spark import track
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.storage.model_folder import read_model

WEEK = 7 * 86_400
SPLIT = pd.Timestamp("2020-01-06", tz="UTC")


def dealt(mail: Mail, later: float, seed: int) -> Mail:
    """This share of the weeks goes after SPLIT, and the others before."""
    _, weeks = np.unique(mail.times // WEEK, return_inverse=True)
    count = weeks.max() + 1
    places = np.random.default_rng(seed).permutation(count) - round((1 - later) * count)
    times = SPLIT.timestamp() + WEEK * places[weeks] + mail.times % WEEK
    return replace(mail, times=times).take(np.argsort(times, kind="stable"))


def planted(mail: Mail, groups: np.ndarray, seed: int) -> tuple[Mail, set[tuple]]:
    """With changes after SPLIT in the busiest ``groups``, which are -1 for the inactive."""
    rng, block = np.random.default_rng(seed), mail.block
    senders, recipients = block.senders[block.rows], block.recipients.copy()
    is_after = mail.times[block.rows] >= SPLIT.timestamp()
    ours, theirs = groups[senders], groups[recipients]
    is_inside = (ours == theirs) & (ours >= 0)
    inside = np.bincount(ours[is_inside], 1 / block.sizes[block.rows][is_inside])
    ranked = np.argsort(-inside)
    splits, shrinks, quieter, *merge = rng.permutation(ranked[:5]).tolist()

    side = rng.random(mail.people) < 0.5
    is_gone = (groups == shrinks) & side
    is_dropped = is_inside & (ours == splits) & (side[senders] != side[recipients])
    is_dropped |= is_gone[senders] | is_gone[recipients]
    is_dropped |= is_inside & (ours == quieter) & (rng.random(len(block)) < 2 / 3)[block.rows]
    mixed = np.flatnonzero(is_after & is_inside & np.isin(ours, merge))
    recipients[mixed] = rng.permutation(recipients[mixed])

    candidates = np.isin(groups, ranked[5:]) & (mail.staff_messages >= 6 * ENOUGH_MAIL)
    pairs = paired(np.flatnonzero(candidates), groups, mail.activity, candidates.sum() / 12, seed)
    ids = np.arange(mail.people)
    ids[pairs] = pairs[::-1]
    later = mail.times >= SPLIT.timestamp()
    changed = Block.from_sizes(
        np.where(later, ids[block.senders], block.senders),
        block.sizes,
        np.where(is_after, ids[recipients], recipients),
    )
    changed = changed.with_deliveries(~(is_dropped & is_after))
    truth = {("split", splits, splits), ("shrank", shrinks, shrinks), ("merged", *sorted(merge))}
    truth |= {("link_fell", quieter, quieter)}
    truth |= {("moved", str(name)) for name in mail.names[pairs.ravel()]}
    return replace(mail, block=changed).relabelled(np.arange(mail.people)), truth


def stated(changes: pd.DataFrame) -> set[tuple]:
    return {
        ("moved", row.people[0]) if row.kind == "moved" else (row.kind, row.group, row.other_group)
        for row in changes.itertuples()
    }


def summary(found: set[tuple], truth: set[tuple]) -> str:
    def by_kind(changes: set[tuple]) -> dict[str, int]:
        return pd.Series([kind for kind, *_ in changes]).value_counts().to_dict()

    return f"found {by_kind(found & truth)} of {by_kind(truth)}; other: {by_kind(found - truth)}"


def as_frame(mail: Mail) -> pd.DataFrame:
    columns = {
        "timestamp": pd.to_datetime(mail.times, unit="s"),
        "sender": mail.names[mail.block.senders],
        "recipients": np.split(mail.names[mail.block.recipients], mail.block.starts[1:-1]),
    }
    return pd.DataFrame(columns)


def measure(mail: Mail, k: int, seed: int, plants: bool, output: str) -> None:
    result = track(as_frame(mail), output, k=k, split=SPLIT, seed=seed)
    line = f"{summary(stated(result.changes), set())}; {len(result.moves)} rows in moves/"
    print(f"seed {seed}, unchanged: {line}", flush=True)
    if plants:
        before = read_model(result.model_path("before"))
        known = np.where(before.active, before.parameters.groups, -1)
        groups = pd.Series(known, before.people.to_pylist())
        groups = groups.reindex(mail.names.astype(str), fill_value=-1).to_numpy()
        changed, truth = planted(mail, groups, seed)
        result = track(as_frame(changed), output, k=k, split=SPLIT, seed=seed, overwrite=True)
        print(f"seed {seed}, planted: {summary(stated(result.changes), truth)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--k", type=int, required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--later", type=float, default=0.5, help="the later share of the weeks")
    parser.add_argument("--planted", action="store_true")
    args = parser.parse_args()
    mail = Mail.read(args.data)
    for seed in args.seeds:
        with TemporaryDirectory() as output:
            measure(dealt(mail, args.later, seed), args.k, seed, args.planted, output)


if __name__ == "__main__":
    main()
