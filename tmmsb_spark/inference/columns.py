"""Rows that are kept as one array, or one Block, for each of their fields."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from tmmsb_spark.inference.block import Block


class Columns:
    """The base of a dataclass whose fields all hold the same rows."""

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(Block.join(f) if isinstance(f[0], Block) else np.concatenate(f) for f in fields)
        )

    def take(self, rows: np.ndarray) -> Self:
        fields = vars(self).values()
        return type(self)(*(f.take(rows) if isinstance(f, Block) else f[rows] for f in fields))
