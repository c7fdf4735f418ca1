"""A neural network with one hidden layer, from features to log odds."""

from dataclasses import dataclass

import numpy as np

HIDDEN = 32
_ROWS_AT_ONCE = 512  # bounds the memory of their hidden units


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
        """In double precision, so that equal rows get equal odds wherever they stand."""
        parts = np.split(table, range(_ROWS_AT_ONCE, len(table), _ROWS_AT_ONCE))
        log_odds = [self.forward(part.astype(np.float64))[0] for part in parts]
        return np.concatenate(log_odds, dtype=np.float32).clip(-60, 60)
