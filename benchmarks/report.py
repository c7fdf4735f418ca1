"""How often the report finds what is planted in the demo's company, and what is not.

    python -m benchmarks.report [--seeds 10]

Each seed draws a new year of mail, and fits it with too few groups, the right number and too many.
A finding is false if it was not planted, or if it comes from a directory of the true teams.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.fitting import fit
from tmmsb_spark import demo
from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.analysis.tables import analysis_of
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, write_model
from tmmsb_spark.workflows.model_building import as_table, shares_of

Finding = tuple[str, str]
PLANTED_IN_MAIL = {("link", demo.GO_BETWEEN), ("answers", "helpdesk")}
PLANTED = PLANTED_IN_MAIL | {
    ("split", "Customer Care"),
    ("across", "Design, Engineering"),
    *(("elsewhere", person) for person in demo.LISTED_ELSEWHERE),
}


def fitted(folder: Path, k: int, seed: int) -> StoredModel:
    design = demo.Company.of()
    simulator = design.simulator(design.draw_truth(seed))
    block, times = simulator.draw_timed(design.messages, np.random.default_rng(seed))
    backend = InMemory.of(block, design.people, times)
    parameters, _ = fit(backend, k, seed=seed)
    for name in "conversations", "openings":
        (folder / name).mkdir()
        shares = shares_of(name, [block], design.people, np.zeros(0, int))
        pq.write_table(as_table(name, shares), folder / name / "all.parquet")
    pairs = block.pair_counts(design.people).tocoo()
    (folder / "pairs").mkdir()
    table = {"sender_index": pairs.row, "recipient_index": pairs.col, "messages": pairs.data}
    pq.write_table(pa.table(table), folder / "pairs" / "all.parquet")
    sent, people = np.bincount(block.senders, minlength=design.people), pa.array(demo.ADDRESSES)
    model = StoredModel(Location.of(folder), people, parameters, sent, pairs.sum(axis=0), {})
    return write_model(model)


def findings(model: StoredModel, listing: str, file: Path) -> set[Finding]:
    file.write_text(listing, "utf-8")
    analysis = analysis_of(model, read_directory(model, DirectoryOptions(file)))
    people, addresses = analysis.tables["people"], demo.ADDRESSES
    found = set()
    for finding in analysis.findings:
        if finding.kind == "split_department":
            found.add(("split", analysis.directory.department.values[finding.subject]))
        elif finding.kind == "across_departments":
            members = people[people["group"] == finding.subject]
            largest = members["department"].value_counts().index[:2]
            found.add(("across", ", ".join(sorted(largest))))
        elif finding.kind == "mostly_answers":
            members = people[people["group"] == finding.subject]
            found.add(("answers", members["person"].str.partition("-")[0].mode()[0]))
        elif finding.kind in ("elsewhere", "key_person"):
            kind = "link" if finding.kind == "key_person" else finding.kind
            found.add((kind, addresses[finding.people[0]]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    true_teams = "email,team\n" + "".join(f"{a},{a.split('-')[0]}\n" for a in demo.ADDRESSES)
    for k in 5, 7, 10:
        right, false = 0, Counter()
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as name:
                model, file = fitted(Path(name), k, seed), Path(name) / "directory.csv"
                found = findings(model, demo.directory_csv(), file)
                right += len(found & PLANTED)
                false.update(found - PLANTED | findings(model, true_teams, file) - PLANTED_IN_MAIL)
        print(f"K = {k}: found {right} of {seeds * len(PLANTED)}; false {false.total()}")
        for (kind, what), count in false.most_common():
            print(f"  {count} × {kind}: {what}")


if __name__ == "__main__":
    main()
