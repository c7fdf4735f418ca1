"""Threads between groups, where the log may mark replies in only some of its mail."""

import numpy as np

from tmmsb_spark.analysis.traffic import Traffic
from tmmsb_spark.storage.model_folder import StoredModel


def opened_traffic(model: StoredModel) -> Traffic:
    """The model's openings, with both directions of a link counted on the same share of their mail.

    Otherwise the side whose mail is better marked would seem to open the threads.
    """
    opened = Traffic(model, "openings")
    if model.table("unmarked") is None:
        return opened
    everything, unmarked = Traffic(model, "conversations"), Traffic(model, "unmarked")
    marked = _marked_share(everything.between, unmarked.between)
    kept, main = np.minimum(1, marked.T / marked), opened.main
    opened.between *= kept
    opened.to_groups *= kept[main]
    opened.from_groups *= kept.T[main]
    # This is set against all that people sent, so it is scaled up to that.
    sent, sent_unmarked = (np.bincount(main + 1, t.to_anyone) for t in (everything, unmarked))
    opened.to_anyone /= _marked_share(sent, sent_unmarked)[main + 1]
    return opened


def _marked_share(messages: np.ndarray, unmarked: np.ndarray) -> np.ndarray:
    """As if there were one more marked message, so that no mail at all counts as marked."""
    return 1 - np.minimum(unmarked, messages) / (messages + 1)
