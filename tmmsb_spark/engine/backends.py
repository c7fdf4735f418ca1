"""Choose who runs the passes. Both backends give the same model, to rounding."""

from tmmsb_spark.engine.distributed import Distributed
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.side_by_side import SideBySide
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.sizes import fits_one_task

_TASK_MEAN_FIELD_DRAWS = 20_000_000
_SEARCH_GROUPS = 10  # a search over k is sized as a fit of this many


def backend_for(log: PackedLog, k: int | None, options: FitOptions) -> Backend:
    """On the turned log, if the options ask for it.

    Fixed partitions are distributed, except while ``k`` is None and to be searched for: on a small
    log, those many passes would take minutes.
    """
    if options.allows_for_bursts:
        log = log.turned
    is_small = fits_one_task(log.activity.addresses, log.people * (k or _SEARCH_GROUPS))
    if k is not None:
        draws = log.activity.distinct * log.people if options.inference == "mean-field" else 0
        is_small = is_small and draws <= _TASK_MEAN_FIELD_DRAWS and not log.fixed_partitions
    return SideBySide(log) if is_small else Distributed(log)
