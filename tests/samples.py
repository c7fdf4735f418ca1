"""Small simulated logs for the tests."""

import numpy as np
import pandas as pd

from tmmsb_spark.inference.simulation import Simulator, planted_design


def address(person):
    return f"p{person:03}@example.com"


def simulated(people=40, messages=800, k=3, seed=0):
    """The true parameters, and messages drawn from them as a Block."""
    truth = planted_design(people, messages, k).draw_truth(seed)
    return truth, Simulator.of(truth).draw(messages, np.random.default_rng(seed))


def as_rows(block):
    lists = np.split(block.recipients, block.starts[1:-1])
    return [
        (address(s), [address(r) for r in rs]) for s, rs in zip(block.senders, lists, strict=True)
    ]


def as_frame(spark, rows):
    frame = pd.DataFrame(rows, columns=["sender", "recipients"])
    return spark.createDataFrame(frame, "sender string, recipients array<string>")


def write_csv(path, rows):
    lines = [f"{sender},{';'.join(recipients)}" for sender, recipients in rows]
    path.write_text("\n".join(["sender,recipients", *lines]) + "\n")
    return path
