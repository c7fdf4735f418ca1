"""The public functions: each is a job, for a Spark or pandas DataFrame with one message a row."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from tmmsb_spark.analysis.directory import DirectoryOptions
from tmmsb_spark.analysis.names import GroupNames
from tmmsb_spark.analysis.tables import analysis_with
from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.parts import cached
from tmmsb_spark.errors import InputError, check_at_least, check_choice
from tmmsb_spark.estimator import TMMSB
from tmmsb_spark.evaluation.comparison import METHODS, as_table, check_methods
from tmmsb_spark.evaluation.labels import LabelSource, read_labels
from tmmsb_spark.evaluation.selection import CRITERIA, candidates
from tmmsb_spark.model import TMMSBModel
from tmmsb_spark.people.pseudonyms import check_key
from tmmsb_spark.readers.clean.dataframes import AnyFrame
from tmmsb_spark.report import page
from tmmsb_spark.report.export import export
from tmmsb_spark.report.tracking import TrackingReport
from tmmsb_spark.storage.key_file import KeyFile, read_key
from tmmsb_spark.workflows.compare import Split, compare_on_split
from tmmsb_spark.workflows.evaluate import evaluate_model
from tmmsb_spark.workflows.fit import select_fit
from tmmsb_spark.workflows.tracking.folder import Tracking
from tmmsb_spark.workflows.tracking.run import Tracker, TrackOptions


def select_k(
    dataset: AnyFrame,
    k: Iterable[int] | None = None,
    *,
    criterion: str | None = None,
    **params: Any,
) -> TMMSBModel:
    """Fit several numbers of groups, and return the best model.

    Parameters
    ----------
    dataset
        One message a row, as ``read_messages`` gives them.
    k
        The numbers of groups to try. Without them, k is searched for as by ``TMMSB()``.
    criterion
        What decides: "pairs" (the default), "bic" (that of the paper's variant) or "heldout".
    **params
        Those of ``TMMSB``.

    Examples
    --------
    >>> from tmmsb_spark import select_k
    >>> best = select_k(messages, [2, 6], restarts=1)
    >>> best.getK()
    6
    >>> [score["k"] for score in best.summary["selection"]["scores"]]
    [2, 6]
    """
    estimator = _estimator(params)
    if criterion is not None:
        check_choice("criterion", criterion, CRITERIA)
    ks = None if k is None else candidates(list(k))
    return estimator._fitted(dataset, partial(select_fit, ks=ks, criterion=criterion))


def evaluate(
    dataset: AnyFrame,
    model: TMMSBModel,
    *,
    labels: LabelSource | None = None,
    seed: int = DEFAULTS.seed,
    sample: int | None = None,
    pseudonym_key: KeyFile | None = None,
) -> dict[str, Any]:
    """Measure a model, and return the content of the ``evaluate`` job's ``metrics.json``.

    Parameters
    ----------
    dataset
        Messages. For a fair measure, they are later than those that the model was fitted on.
    model
        The model to measure. Its ``maxBadShare`` applies.
    labels
        Known groups: a file, a pandas table of person, label and perhaps weight, or a model folder.
    seed
        The seed of any sample.
    sample
        The most messages to rank.
    pseudonym_key
        The file of the key that the log was read with, for labels that give addresses.

    Examples
    --------
    >>> from tmmsb_spark import evaluate
    >>> metrics = evaluate(messages.limit(200), model, labels="demo/truth")
    >>> metrics["nmi"] > 0.9
    True
    """
    check_at_least(1, sample=sample)
    check_at_least(0, seed=seed)
    if key := read_key(pseudonym_key):
        check_key("the model", model._stored.people, key)
    known = None if labels is None else read_labels(labels, pseudonym_key)
    # A sample or a limit may give other rows each time that it is read.
    with cached(model._messages(dataset)) as messages:
        return evaluate_model(messages, model._stored, known, seed, sample, model._bad_share())


def compare(
    dataset: AnyFrame,
    k: Iterable[int],
    *,
    labels: LabelSource | None = None,
    methods: Sequence[str] = METHODS,
    split: str = DEFAULTS.split,
    test_share: float | None = None,
    test_messages: int | None = None,
    test_senders: int | None = None,
    sample: int | None = None,
    pseudonym_key: KeyFile | None = None,
    **params: Any,
) -> pd.DataFrame:
    """Compare the model with other methods on held-out messages.

    Returns the table of ``comparison.csv``. Its ``attrs`` hold the counts of ``comparison.json``.

    Parameters
    ----------
    dataset
        One message a row, as ``read_messages`` gives them.
    k
        The numbers of groups to fit each method with.
    labels, sample, pseudonym_key
        As in ``evaluate``.
    methods
        The methods to fit; all by default.
    split, test_share, test_messages, test_senders
        Which messages are held out, as the flags of the ``compare`` job say it.
    **params
        Those of ``TMMSB``, except ``variant``: ``methods`` names the variants.

    Examples
    --------
    >>> from tmmsb_spark import compare
    >>> table = compare(messages, [6], methods=["degree-corrected"], sample=200, restarts=1)
    >>> table[table.k == 6].method.tolist()
    ['degree-corrected']
    """
    estimator = _estimator({"pseudonymKey": pseudonym_key} | params, "variant", "groupsOnly")
    plan = estimator._plan()
    check_methods(methods)
    check_at_least(1, sample=sample)
    ks = candidates(list(k))
    known = None if labels is None else read_labels(labels, pseudonym_key)
    how = Split.of(
        split, test_share=test_share, test_messages=test_messages, test_senders=test_senders
    )
    with estimator._packed(dataset) as (log, unmasked):
        plan = replace(plan, unmasked=unmasked)
        result = compare_on_split(log, plan, ks, how, known, methods, sample)
    table = as_table(result)
    table.attrs = {name: result[name] for name in result if name not in ("scores", "baselines")}
    return table


def track(
    dataset: AnyFrame,
    output: str | os.PathLike[str],
    *,
    k: int | None = None,
    window: str | None = None,
    split: str | date | None = None,
    strength: float = DEFAULTS.strength,
    timezone: str = DEFAULTS.timezone,
    overwrite: bool = False,
    directory: str | os.PathLike[str] | pd.DataFrame | None = None,
    group_names: GroupNames | None = None,
    **params: Any,
) -> Tracking:
    """Fit one model a time window, and write a page of what changed: ``report.html``.

    Called again on a longer log, it fits only from the first window that is new or changed.

    Parameters
    ----------
    dataset
        One message a row, with its time.
    output
        The folder to write, or an earlier run's to bring up to date.
    k
        The number of groups. By default it is chosen, or is that of the run which is extended.
    window
        "day", "week", "month" (the default) or "quarter".
    split
        A date or time, in the place of ``window``: the windows are then "before" and "after".
    strength
        The share of the earlier evidence that each window inherits, from 0 to 1.
    timezone
        The zone in which windows begin and end, and of times that have none.
    overwrite
        Whether to replace an earlier run that cannot be extended.
    directory, group_names
        Names for the page, as in ``write_report``.
    **params
        Those of ``TMMSB``, and how to read the directory. ``warmStart`` keeps a model's groups.

    Examples
    --------
    >>> from tmmsb_spark import track
    >>> spring = messages.where("timestamp BETWEEN '2024-03-02' AND '2024-04-29'")
    >>> track(spring, "tracked", k=6, restarts=1).windows.window.tolist()
    ['2024-03', '2024-04']
    """
    names = {option.name for option in fields(DirectoryOptions)}
    reading = {name: params.pop(name) for name in names & set(params)}
    key = reading.setdefault("pseudonym_key", params.get("pseudonymKey"))
    warm_start = params.pop("warmStart", None)
    given = {"k": k, "timestampCol": "timestamp", "pseudonymKey": key} | params
    estimator = _estimator(given, "groupsOnly")
    plan = estimator.setParams(warmStart=warm_start and os.fspath(warm_start))._plan()
    settings = TrackOptions(plan, window, strength, timezone, split)
    tracker = Tracker(os.fspath(output), settings, overwrite)
    report = TrackingReport(DirectoryOptions(directory, **reading), group_names)
    report.check(tracker.options.plan.k)
    with estimator._packed(dataset, plan.earlier, zone=timezone) as (log, unmasked):
        info = {"skipped_rows": log.vocabulary.unusable}
        return tracker.run(log, info, report.describe, unmasked)


def write_report(
    model: TMMSBModel,
    output: str | os.PathLike[str],
    *,
    figures: str | os.PathLike[str] | None = None,
    title: str = page.TITLE,
    overwrite: bool = False,
    anonymous: bool = False,
    directory: str | os.PathLike[str] | pd.DataFrame | None = None,
    group_names: GroupNames | None = None,
    **options: Any,
) -> None:
    """Write the model's report, one HTML page that works offline.

    Parameters
    ----------
    model
        The model to describe.
    output
        The page to write.
    figures
        A folder for the page's figures as PNG files.
    title
        The page's heading.
    overwrite
        Whether to replace an earlier report.
    anonymous
        Whether to name nobody, and to leave out groups and cells of under five people.
    directory
        A staff directory: a file or a pandas table of addresses, with names and so on.
    group_names
        Your own names for groups: a file of ``group,name``, or a dict.
    **options
        How to read it: ``address_col``, ``name_col``, ``department_col``, ``encoding``,
        ``aliases`` and ``pseudonym_key``, like the flags of the ``report`` job.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tmmsb_spark import write_report
    >>> write_report(model, "shared.html", directory="demo/directory.csv", anonymous=True)
    >>> "Customer Care" in Path("shared.html").read_text("utf-8")
    True
    """
    stored = model._stored
    outputs = page.report_outputs(os.fspath(output), figures, overwrite, [stored.folder.uri])
    analysis = analysis_with(
        stored, DirectoryOptions.of(directory, options), anonymous, group_names
    )
    page.write_report(stored, analysis, outputs, title)


def export_model(
    model: TMMSBModel,
    output: str | os.PathLike[str],
    *,
    to: str,
    min_messages: int = DEFAULTS.min_messages,
    overwrite: bool = False,
    anonymous: bool = False,
    directory: str | os.PathLike[str] | pd.DataFrame | None = None,
    group_names: GroupNames | None = None,
    **options: Any,
) -> None:
    """Write the people with their groups; in a graph format, also who wrote to whom.

    Parameters
    ----------
    model
        The model to export.
    output
        The file to write.
    to
        "graphml", "gexf", "csv", or "tables" for a folder with the tables of ``analyze``.
    min_messages
        Edges of fewer messages are left out.
    overwrite
        Whether to replace an earlier export.
    anonymous, directory, group_names, **options
        As in ``write_report``.

    Examples
    --------
    >>> import pandas as pd
    >>> from tmmsb_spark import export_model
    >>> export_model(model, "people.csv", to="csv", directory="demo/directory.csv")
    >>> pd.read_csv("people.csv", index_col="person").group_name["legal-04@example.com"]
    'Legal'
    """
    reading, how = DirectoryOptions.of(directory, options), (to, min_messages, overwrite, anonymous)
    export(model._stored, os.fspath(output), *how, reading, group_names)


def _estimator(params: dict[str, Any], *refused: str) -> TMMSB:
    estimator = TMMSB(**params)
    for name in ("autoK", "warmStart", "checkpointDir", *refused):
        if estimator.isSet(name):
            raise InputError(f"{name} does not apply to this function. Leave it out.")
    return estimator
