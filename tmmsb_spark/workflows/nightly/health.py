"""Two signs that a night went wrong: an unusual volume, and groups that moved far. No Spark."""

from collections.abc import Mapping
from datetime import date, timedelta
from math import sqrt
from statistics import median
from typing import Any

import numpy as np
import pyarrow.compute as pc

from tmmsb_spark.storage.model_folder import StoredModel

_WEEKS = 8
_FEWEST_DAYS = 3
_UNUSUAL_FACTOR = 3


def usual_volume(counts: Mapping[date, int], day: date) -> float | None:
    """The median of the same weekday over eight weeks, or of all days while the store is young."""
    first = min(counts, default=day)
    earlier = [day - timedelta(days=back) for back in range(1, 7 * _WEEKS + 1)]
    earlier = [other for other in earlier if other >= first]
    same_weekday = [other for other in earlier if other.weekday() == day.weekday()]
    for days in same_weekday, earlier:
        if len(days) >= _FEWEST_DAYS:
            return float(median(counts.get(other, 0) for other in days))
    return None


def volume_warning(day: date, messages: int, usual: float | None) -> str | None:
    if usual is None:
        return None if messages else f"{day} has no mail. Check that its logs have arrived."
    low, high = sorted([messages, usual])
    # Small counts differ threefold by chance, so also ask for three Poisson standard deviations.
    is_far = high > _UNUSUAL_FACTOR * low and high - low > 3 * sqrt(max(usual, 1))
    if not is_far:
        return None
    advice = "that its logs are whole" if messages < usual else "for a mail storm or a new source"
    return f"{day} has {messages:,} messages, where about {usual:,.0f} are usual. Check {advice}."


def movement(before: StoredModel, after: StoredModel) -> dict[str, Any]:
    """Among the people of both models. A warm start keeps the groups' numbers."""
    rows = pc.index_in(after.people, before.people).fill_null(-1).to_numpy()
    stayed = rows >= 0
    old = before.parameters.membership[rows[stayed]]
    new = after.parameters.membership[stayed]
    changed = int(np.sum(old.argmax(axis=1) != new.argmax(axis=1)))
    total_variation = np.abs(old - new).sum(axis=1) / 2
    return {
        **after.info["warm_start"],  # how many stayed, came and left
        "changed_group": changed,
        "changed_share": changed / len(new),
        "membership_shift": float(total_variation.mean()),
        "largest_change_in_B": float(np.abs(after.parameters.B - before.parameters.B).max()),
    }
