"""Whether a warm start may keep the network and the false-alarm rates of the earlier model.

They describe an organisation's habits and name nobody, so a day of mail hardly changes them.
"""

from typing import NamedTuple

from tmmsb_spark.recipients.tables import FORMAT
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel, damage_reported

_MOST_CHANGE = 0.05  # in each count, since the training
_MOST_AGE = 0.1  # as a share of the time for which the backtest predicted


class Extent(NamedTuple):
    """Of a log. model.json has that of the one which the ranker was trained on."""

    people: int
    messages: int
    deliveries: int
    last_second: float


def is_current(earlier: StoredModel, log: Extent) -> bool:
    """True if this log is the one that ``earlier`` was trained on, but for a little new mail."""
    with damage_reported(earlier.folder):
        entry = earlier.info.get("recipients", {})
        if entry.get("format") != FORMAT or not entry.get("trained_on"):
            return False
        then, now = entry["trained_on"], log._asdict()
        days = (now["last_second"] - then["last_second"]) / 86_400
        counts = "people", "messages", "deliveries"
        change = max(abs(now[name] - then[name]) / now[name] for name in counts)
        return 0 <= days <= _MOST_AGE * entry["horizon_days"] and change <= _MOST_CHANGE


def keep_training(earlier: StoredModel, folder: Location) -> bool:
    """Copy what was trained. True if the model needs a history beside it."""
    for table in "network", "calibration":
        earlier.copy_table(table, folder)
    return earlier.table("network") is not None
