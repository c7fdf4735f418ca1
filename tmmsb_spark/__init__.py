"""Groups in mail logs: the transactional mixed-membership block-model on Spark."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from tmmsb_spark.errors import InputError
from tmmsb_spark.version import __version__

if TYPE_CHECKING:
    from tmmsb_spark.advisor import Advisor
    from tmmsb_spark.analysis.tables import analyze
    from tmmsb_spark.api import compare, evaluate, export_model, select_k, track, write_report
    from tmmsb_spark.estimator import TMMSB
    from tmmsb_spark.evaluation.evaluator import TMMSBEvaluator
    from tmmsb_spark.model import TMMSBModel
    from tmmsb_spark.readers.reading import read_messages
    from tmmsb_spark.workflows.tracking.folder import Tracking

if not os.path.isdir(__path__[0]):  # the zip of ``tmmsb package``, which has spare libraries
    sys.path.append(os.path.join(__path__[0], "_libraries"))

# The whole public surface. Every module of the package is internal.
__all__ = [
    "TMMSB",
    "Advisor",
    "InputError",
    "TMMSBEvaluator",
    "TMMSBModel",
    "Tracking",
    "__version__",
    "analyze",
    "compare",
    "evaluate",
    "export_model",
    "read_messages",
    "select_k",
    "track",
    "write_report",
]

# Imported on first use, so that executors and Spark-free jobs load only what they need.
_HOMES = {
    "Advisor": "advisor",
    "TMMSB": "estimator",
    "TMMSBEvaluator": "evaluation.evaluator",
    "TMMSBModel": "model",
    "Tracking": "workflows.tracking.folder",
    "analyze": "analysis.tables",
    "export_model": "api",
    "read_messages": "readers.reading",
    **dict.fromkeys(["compare", "evaluate", "select_k", "track", "write_report"], "api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
