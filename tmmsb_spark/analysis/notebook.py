"""A model's tables for Python, and the model at a glance in a notebook. No Spark."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from tmmsb_spark.analysis.directory import DirectoryOptions
from tmmsb_spark.analysis.names import GroupNames, name_groups
from tmmsb_spark.analysis.tables import Tables, analysis_with, notebook_table
from tmmsb_spark.storage.model_folder import StoredModel, stored_model


def analyze(
    model: Any,
    directory: Any = None,
    *,
    anonymous: bool = False,
    group_names: GroupNames | None = None,
    **options: Any,
) -> Tables:
    """What the model's report shows, as a dict of pandas tables. It needs no Spark.

    The keys are the names of the files of ``export --to tables``, such as "groups" and "findings".

    Parameters
    ----------
    model
        A ``TMMSBModel``, or the path of a model folder.
    directory, anonymous, group_names, **options
        As in ``write_report``.

    Examples
    --------
    >>> from tmmsb_spark import analyze
    >>> tables = analyze("demo/model", "demo/directory.csv")
    >>> "Legal" in tables["groups"].name.tolist()
    True
    """
    reading = DirectoryOptions.of(directory, options)
    return analysis_with(stored_model(model), reading, anonymous, group_names).tables


def model_html(model: StoredModel) -> str:
    """Its size and its largest groups. That takes no refits, so it says nothing of stability."""
    k, main = model.parameters.k, model.parameters.groups[model.active]
    columns = {"group": range(k), "name": name_groups(model, None)}
    groups = pd.DataFrame(columns).assign(members=np.bincount(main, minlength=k))
    size = (
        f"{k:,} groups among {len(main):,} active people, of {len(model.people):,} on "
        f"{model.sent.sum():,} messages{'' if model.info['converged'] else '; not converged'}."
    )
    return (
        f"<p><b>TMMSBModel</b>: {escape(size)}</p>"
        f"{notebook_table(groups.sort_values('members', ascending=False, kind='stable'))}"
        "<p><code>analyze(model)</code> gives all groups, their divisions and the findings.</p>"
    )
