"""NumPy arrays and Blocks in a model's Parquet tables."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tmmsb_spark.inference.block import Block
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import read_parquet
from tmmsb_spark.storage.model_folder import StoredModel, require


def numbers_of(column: pa.ChunkedArray) -> np.ndarray:
    """The numbers in a column, or in its lists."""
    values = column.combine_chunks()
    flat = values.flatten() if pa.types.is_list(values.type) else values
    require(not values.null_count and not flat.null_count, "a table has empty cells")
    return flat.to_numpy()


def read_numbers(model: StoredModel, name: str) -> dict[str, np.ndarray]:
    """A table of one row, with a flattened array in each column."""
    table = read_parquet(model.files(name))
    numbers = {column: numbers_of(table[column]) for column in table.column_names}
    require(all(np.isfinite(v).all() for v in numbers.values()), f"{name}/ is not all numbers")
    return numbers


def read_block(model: StoredModel, name: str) -> tuple[Block, dict[str, np.ndarray]]:
    """A table that ``block_file`` made, and the numbers in each of its columns."""
    table = read_parquet(model.files(name))
    numbers = {column: numbers_of(table[column]) for column in table.column_names}
    senders, recipients = numbers["sender_index"], numbers["recipient_indices"]
    sizes, weights = pc.list_value_length(table["recipient_indices"]).to_numpy(), numbers["weight"]
    for ids in senders, recipients:
        require(np.all((ids >= 0) & (ids < len(model.people))), f"{name}/ names an unknown person")
    require(np.all(np.isfinite(weights) & (weights > 0)), f"a weight in {name}/ is not positive")
    return Block.from_sizes(senders, sizes, recipients, weights), numbers


def numbers_file(arrays: dict[str, np.ndarray]) -> bytes:
    return _as_parquet({name: [values.ravel().astype(float)] for name, values in arrays.items()})


def block_file(messages: Block, **more_columns: np.ndarray) -> bytes:
    columns = {
        "sender_index": messages.senders,
        "recipient_indices": pa.ListArray.from_arrays(messages.starts, messages.recipients),
        "weight": messages.weights,
    }
    return _as_parquet(columns | more_columns)


def write_file(table: Location, content: bytes, name: str = "part-00000") -> None:
    table.make_folder()
    (table / f"{name}.parquet").write_bytes(content)


def _as_parquet(columns: dict) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, use_dictionary=False, write_page_checksum=True)
    return sink.getvalue().to_pybytes()
