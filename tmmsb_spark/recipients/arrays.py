"""NumPy arrays and Blocks in a model's Parquet tables."""

import numpy as np
import pyarrow as pa

from tmmsb_spark.inference.block import Block
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import ONLY_FILE, read_parquet, write_tables
from tmmsb_spark.storage.model_folder import StoredModel, require

Numbers = dict[str, np.ndarray]


def read_columns(model: StoredModel, name: str) -> tuple[Numbers, Numbers]:
    """By column of a table: its numbers, flattened; and for one of lists, their sizes."""
    table, numbers, sizes = read_parquet(model.files(name)), {}, {}
    for column in table.column_names:
        values = flat = table[column].combine_chunks()
        if pa.types.is_list(values.type):
            flat, sizes[column] = values.flatten(), np.diff(values.offsets)
        require(not values.null_count and not flat.null_count, f"{name}/ has empty cells")
        numbers[column] = flat.to_numpy()
    return numbers, sizes


def read_numbers(model: StoredModel, name: str) -> Numbers:
    """A table of one row, with a flattened array in each column."""
    numbers, _ = read_columns(model, name)
    require(all(np.isfinite(v).all() for v in numbers.values()), f"{name}/ is not all numbers")
    return numbers


def read_block(model: StoredModel, name: str) -> tuple[Block, Numbers]:
    """A table that ``block_table`` made, and the numbers in each of its columns."""
    numbers, sizes = read_columns(model, name)
    senders, recipients = numbers["sender_index"], numbers["recipient_indices"]
    weights = numbers["weight"]
    for ids in senders, recipients:
        require(np.all((ids >= 0) & (ids < len(model.people))), f"{name}/ names an unknown person")
    require(np.all(np.isfinite(weights) & (weights > 0)), f"a weight in {name}/ is not positive")
    return Block.from_sizes(senders, sizes["recipient_indices"], recipients, weights), numbers


def numbers_table(arrays: Numbers) -> pa.Table:
    return pa.table({name: [values.ravel().astype(float)] for name, values in arrays.items()})


def block_table(messages: Block, **more_columns: np.ndarray) -> pa.Table:
    columns = {
        "sender_index": messages.senders,
        "recipient_indices": pa.ListArray.from_arrays(messages.starts, messages.recipients),
        "weight": messages.weights,
    }
    return pa.table(columns | more_columns)


def write_numbers(folder: Location, table: pa.Table, name: str | None = ONLY_FILE) -> None:
    write_tables(folder, [table], name, use_dictionary=False)
