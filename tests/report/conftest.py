import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.inference.refit import Refits
from tmmsb_spark.inference.simulation import Simulator, planted_design
from tmmsb_spark.people.domains import at_home
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, read_model, write_model
from tmmsb_spark.workflows.model_building import as_table, shares_of

_REFITS = {}


@pytest.fixture(autouse=True)
def each_refit_once(monkeypatch):
    """Many tests analyse the same model, and a refit depends on its counts and its seed alone."""
    redrawn = Refits.redrawn

    def remembered(self, seed):
        pairs = self.expected
        key = pairs.indptr.tobytes(), pairs.indices.tobytes(), pairs.data.tobytes(), self.k, seed
        if key not in _REFITS:
            _REFITS[key] = redrawn(self, seed)
        return _REFITS[key]

    monkeypatch.setattr(Refits, "redrawn", remembered)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Write a model and the counts of a log: one drawn from it or ``drawn_from``, or a Block.

    ``openings`` are the messages that opened threads. No Spark.
    """

    def write(parameters, messages, names=(), seed=0, drawn_from=None, openings=None, **info):
        folder, people = tmp_path_factory.mktemp("model"), len(parameters.membership)
        block = messages
        if isinstance(messages, int):
            rng = np.random.default_rng(seed)
            block = Simulator.of(drawn_from or parameters).draw(messages, rng)
        counts = block.pair_counts(people).tocoo()
        (folder / "pairs").mkdir()
        # Each pair is split over two files, as it is when two partitions hold it.
        for part, share in enumerate([counts.data // 2, counts.data - counts.data // 2]):
            table = {"sender_index": counts.row, "recipient_index": counts.col}
            pq.write_table(
                pa.table(table | {"messages": share}), folder / "pairs" / f"{part}.parquet"
            )
        for table, mail in ("conversations", block), ("openings", openings):
            if mail is not None:
                shares = shares_of("conversations", [mail], people, np.zeros(0, int))
                (folder / table).mkdir()
                pq.write_table(as_table(table, shares), folder / table / "0.parquet")
        names = pa.array([*names, *(f"p{i}@example.com" for i in range(len(names), people))])
        sent, received = np.bincount(block.senders, minlength=people), counts.sum(axis=0)
        info, internal = {"converged": True} | info, at_home(names, info.get("home", ()))
        place = Location.of(folder)
        write_model(StoredModel(place, names, parameters, sent, received, info, internal))
        return read_model(str(folder))

    return write


@pytest.fixture(scope="session")
def make_model(store):
    def make(people=40, k=3, messages=2000, variant="paper", **more):
        truth = planted_design(people, messages, k, 0.2, variant=variant).draw_truth(0)
        return store(truth, messages, **more)

    return make


@pytest.fixture(scope="session")
def write_directory(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("directories"), itertools.count()

    def write(addresses, **columns):
        file = folder / f"{next(numbers)}.csv"
        pd.DataFrame({"email": addresses, **columns}).to_csv(file, index=False)
        return file

    return write


@pytest.fixture(scope="session")
def directory_of(write_directory):
    """A directory of all the model's people, with these columns."""

    def read(model, **columns):
        file = write_directory(model.people.to_pylist(), **columns)
        return read_directory(model, DirectoryOptions(file))

    return read
