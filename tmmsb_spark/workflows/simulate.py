"""Write a simulated log beside the model that it came from."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession

from tmmsb_spark.engine.broadcast import broadcast, parallelism
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.vocabulary import Batch, Vocabulary
from tmmsb_spark.inference.block import REPLY
from tmmsb_spark.inference.simulation import YEAR, Design, Simulator
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.workflows.model_building import save_parameters

_BATCH_RECIPIENTS = 1_000_000
_START = 1_704_067_200  # threads are spread evenly over 2024
_COLUMNS = (
    "message_id string, timestamp timestamp, sender string, recipients array<string>, "
    "is_reply boolean"
)


@contextmanager
def simulated(
    spark: SparkSession, simulator: Simulator, people: pa.Array, messages: int, seed: int
) -> Iterator[tuple[Parts[pa.RecordBatch], PackedLog]]:
    """The messages as rows and packed. Each batch has its own seed, so no cluster differs."""
    mean_size = max(1.0, float(simulator.rates[:, -1].mean()))
    size = ceil(_BATCH_RECIPIENTS / mean_size)
    count, interval = ceil(messages / size), YEAR / messages
    with ExitStack() as resources:
        model = resources.enter_context(broadcast(spark, (simulator, people)))

        def draw(numbers: Iterator[int]) -> Iterator[tuple[int, Batch]]:
            for number in numbers:
                first, rng = number * size, np.random.default_rng([seed, 1, number])
                block, times = model.value[0].draw_timed(min(size, messages - first), rng, interval)
                yield first, Batch(block, _START + np.floor(first * interval + times))

        def spell_out(drawn: Iterator[tuple[int, Batch]]) -> Iterator[pa.RecordBatch]:
            names = model.value[1]
            for first, batch in drawn:
                block, microseconds = batch.block, batch.times.astype(np.int64) * 1_000_000
                columns = {
                    "message_id": pc.cast(pa.array(first + 1 + np.arange(len(block))), pa.string()),
                    "timestamp": pa.array(microseconds, pa.timestamp("us", "UTC")),
                    "sender": names.take(block.senders),
                    "recipients": pa.ListArray.from_arrays(
                        block.starts, names.take(block.recipients)
                    ),
                    "is_reply": block.marks == REPLY,
                }
                yield pa.RecordBatch.from_pydict(columns)

        partitions = max(min(count, parallelism(spark)), ceil(count / 4))
        drawn = resources.enter_context(Parts.range(spark, count, partitions).map(draw).persisted())
        recipients, replies = np.sum(drawn.map(_totals).collect(), axis=0).tolist()
        totals = Vocabulary(people, messages, recipients, new=messages - replies, replies=replies)
        log = PackedLog(drawn, lambda own: (b for _, b in own), totals, resources)
        yield drawn.unpacked(spell_out, _COLUMNS), log


def _totals(drawn: Iterator[tuple[int, Batch]]) -> Iterator[tuple[int, int]]:
    for _, batch in drawn:
        yield len(batch.block.recipients), int(np.sum(batch.block.marks == REPLY))


def simulate(
    spark: SparkSession, design: Design, seed: int, folder: Location, people: pa.Array | None = None
) -> StoredModel:
    """Write ``messages`` and ``truth`` into the folder, and return the truth."""
    if people is None:
        width = len(str(design.people - 1))
        people = pa.array([f"p{i:0{width}}@example.com" for i in range(design.people)])
    truth = design.draw_truth(seed)
    with simulated(spark, design.simulator(truth), people, design.messages, seed) as (
        messages,
        log,
    ):
        messages.write(folder / "messages")
        info = {
            "simulated": True,
            "converged": True,
            "iterations": 0,
            "objective": [],
            "options": {"variant": design.variant, "alpha": design.alpha, "seed": seed},
        }
        return save_parameters(folder / "truth", log, truth, info)
