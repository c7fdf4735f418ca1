"""Ragged lists as flat arrays."""

import numpy as np

from tmmsb_spark.inference.block import Block, differs, positions, running_sums


def spans(firsts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the ``positions``, the number of its span; and the positions."""
    return np.repeat(np.arange(len(sizes)), sizes), positions(firsts, sizes)


def everyone_on(messages: Block) -> tuple[np.ndarray, np.ndarray]:
    """(row, person): all the senders, and then all the recipients."""
    rows = np.concatenate([np.arange(len(messages), dtype=np.int32), messages.rows])
    return rows, np.concatenate([messages.senders, messages.recipients])


def without(messages: Block, places: np.ndarray) -> Block:
    """Each message without one recipient, the one at that place in its list."""
    rest = np.delete(messages.recipients, messages.starts[:-1] + places)
    return Block.from_sizes(messages.senders, messages.sizes - 1, rest)


def distinct(keys: np.ndarray) -> np.ndarray:
    """``np.unique``, which is far slower where it hashes."""
    keys = np.sort(keys)
    return keys[differs(keys)]


def find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted key among sorted ``keys``, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[nearest] == wanted, nearest, -1)


def largest(lists: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """The positions of each list's ``most`` largest values, best first; ties stay in order."""
    bits = values.astype(np.float32).view(np.int32)  # sort as the values do, none being negative
    order = np.argsort((lists.astype(np.int64) << 32) - bits, kind="stable")
    sizes = np.bincount(lists)
    return order[positions(running_sums(sizes, np.int64)[:-1], np.minimum(sizes, most))]


def pair_keys(lists: np.ndarray, items: np.ndarray | int) -> np.ndarray:
    """One integer a pair, which sorts by list and then by item."""
    return (lists.astype(np.int64) << 32) | items


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> 32, keys & 0xFFFFFFFF
