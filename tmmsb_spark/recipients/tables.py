"""The tables that ``fit`` stores for ``recommend`` and ``score``; see docs/model-folder.md."""

import logging
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import History
from tmmsb_spark.recipients.network import Calibration, Network
from tmmsb_spark.recipients.ranker import FEATURES, Ranker
from tmmsb_spark.recipients.untrained import NO_RANKER, PairRanker
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import ONLY_FILE, read_parquet, write_tables
from tmmsb_spark.storage.model_folder import StoredModel, damage_reported, require

logger = logging.getLogger(__name__)

FORMAT = 2  # of these tables, and of the windows and features that the network was trained on


def read_ranker(model: StoredModel, for_scores: bool = True) -> Ranker:
    """The trained ranker, or else one from the pair counts. Only scores need a calibration."""
    if not model.has_ranker:
        logger.warning(NO_RANKER)
        ranker = PairRanker.of(model.parameters, model.pair_matrix())
        return ranker.calibrated(model.parameters, model.sent) if for_scores else ranker
    with damage_reported(model.folder):
        if model.info["recipients"]["format"] != FORMAT:
            raise InputError(
                f"{model.folder}: calibration/ was written by another version of tmmsb-spark. "
                "Use that version, or fit the model again."
            )
        network, history = None, History.empty()
        if model.table("network"):
            network = Network.of(_read_numbers(model, "network"), FEATURES)
            history = History(read_history(model))
        numbers = _read_numbers(model, "calibration")
        numbers["coefficients"] = numbers["coefficients"].reshape(-1, len(numbers["lowest"]))
        calibration = Calibration(**numbers)
    groups = GroupChances.of(model.parameters).recounted(history.messages)
    return Ranker(groups, history, network, calibration)


def read_history(model: StoredModel) -> Block:
    table = read_parquet(model.files("history"))
    lists = table["recipient_indices"].combine_chunks()
    senders, weights = table["sender_index"].to_numpy(), table["weight"].to_numpy()
    recipients = lists.flatten().to_numpy()
    for ids in senders, recipients:
        require(np.all((ids >= 0) & (ids < len(model.people))), "history/ names an unknown person")
    require(np.all(np.isfinite(weights) & (weights > 0)), "a weight in history/ is not positive")
    return Block.from_sizes(senders, np.diff(lists.offsets), recipients, weights)


def write_history(folder: Location, messages: Block) -> None:
    columns = {
        "sender_index": messages.senders,
        "recipient_indices": pa.ListArray.from_arrays(messages.starts, messages.recipients),
        "weight": messages.weights,
    }
    write_tables(folder / "history", [pa.table(columns)], ONLY_FILE, use_dictionary=False)


def write_numbers(folder: Location, part: Network | Calibration) -> None:
    """A table of one row, with a flattened array in each column."""
    columns = {name: [values.ravel().astype(float)] for name, values in asdict(part).items()}
    write_tables(folder, [pa.table(columns)], ONLY_FILE, use_dictionary=False)


def _read_numbers(model: StoredModel, name: str) -> dict[str, np.ndarray]:
    (row,) = read_parquet(model.files(name)).to_pylist()
    numbers = {column: np.array(values, float) for column, values in row.items()}
    require(all(np.isfinite(v).all() for v in numbers.values()), f"{name}/ is not all numbers")
    return numbers
