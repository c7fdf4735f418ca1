"""The options of tracking, with their defaults and their checks."""

from dataclasses import asdict, dataclass, field
from typing import Any

from tmmsb_spark.errors import InputError, check_choice
from tmmsb_spark.inference.options import FitOptions, check_k
from tmmsb_spark.logs.options import zone_named
from tmmsb_spark.tracking.windows import PERIODS

DEFAULT_WINDOW = "month"
DEFAULT_STRENGTH = 0.5


@dataclass(frozen=True)
class TrackOptions:
    k: int | None  # None: that of the run which is extended, or else choose it
    window: str = DEFAULT_WINDOW
    strength: float = DEFAULT_STRENGTH
    timezone: str = "UTC"
    fit: FitOptions = field(default_factory=FitOptions)
    home: tuple[str, ...] | None = None  # None: as for k

    def __post_init__(self) -> None:
        if self.k is not None:
            check_k(self.k)
        zone_named(self.timezone)
        check_choice("window", self.window, PERIODS)
        if not 0 <= self.strength <= 1:
            raise InputError(f"strength must be from 0 to 1, not {self.strength!r}.")
        if self.fit.inference != "collapsed":
            raise InputError("track fits by collapsed inference only. Leave inference out.")

    def flat(self) -> dict[str, Any]:
        """As plain JSON values, the same whether a number came as 1, 1.0 or from NumPy."""
        values = asdict(self)
        values |= values.pop("fit")
        del values["obeys_tol"]  # older folders lack it, and must stay open to new windows
        del values["home"]  # track.json has the one that was used
        return {name: _plain(value) for name, value in values.items()}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    return int(value) if value == int(value) else float(value)
