"""A neural network with one hidden layer, from features to log odds."""

from dataclasses import dataclass

import numpy as np

HIDDEN = 32
_ROWS_AT_ONCE = 512  # their hidden units stay in the processor's cache


@dataclass(frozen=True)
class Network:
    """``tanh(x @ hidden + hidden_bias) @ output + x @ direct + bias``."""

    hidden: np.ndarray
    hidden_bias: np.ndarray
    output: np.ndarray
    direct: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, numbers: dict[str, np.ndarray], features: int, prefix: str = "") -> "Network":
        """From its flattened weights."""
        shapes = cls.shapes(features).items()
        return cls(*(numbers[prefix + name].reshape(shape) for name, shape in shapes))

    @staticmethod
    def shapes(features: int) -> dict[str, tuple[int, ...]]:
        return {
            "hidden": (features, HIDDEN),
            "hidden_bias": (HIDDEN,),
            "output": (HIDDEN,),
            "direct": (features,),
            "bias": (1,),
        }

    def forward(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log odds of each row, and its hidden units."""
        units = table @ self.hidden
        units += self.hidden_bias
        np.tanh(units, out=units)
        return units @ self.output + table @ self.direct + self.bias, units

    def log_odds(self, table: np.ndarray) -> np.ndarray:
        log_odds = np.empty(len(table), np.float32)
        for first in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            # In double precision, so that equal rows get equal odds wherever they stand.
            log_odds[rows] = self.forward(table[rows].astype(np.float64))[0]
        return np.clip(log_odds, -60, 60)
