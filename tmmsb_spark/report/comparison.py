"""The plots of ``compare``: each measure against k, with one line a method."""

from functools import partial
from math import ceil

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tmmsb_spark.report.style import MUTED, group_colour, png
from tmmsb_spark.storage.files import Location

_PLOTS = {
    "ranks.png": {
        "rank_at_full_recall": "Rank at full recall (lower is better)",
        "mrr": "MRR (higher is better)",
        "first_time_rank_at_full_recall": "First-time pairs: rank at full recall",
        "first_time_mrr": "First-time pairs: MRR",
    },
    "labels.png": {
        "bcubed_precision": "BCubed precision",
        "bcubed_recall": "BCubed recall",
        "bcubed_f": "BCubed F",
        "nmi": "NMI",
    },
}
_METHODS = {
    "degree-corrected": ("TMMSB, degree-corrected", "o"),
    "paper": ("TMMSB, as published", "s"),
    "mmsb": ("MMSB", "^"),
    "hierarchical": ("Hierarchical clustering", "D"),
}
_BASELINES = {"past_counts": ("Past counts", "--"), "popularity": ("Popularity", ":")}


def save_comparison_plots(scores: pd.DataFrame, folder: Location) -> None:
    """``scores`` is the table of comparison.csv. Without labels there is no plot of them."""
    for name, titles in _PLOTS.items():
        known = {m: title for m, title in titles.items() if m in scores and scores[m].count()}
        if known:
            (folder / name).write_bytes(png(partial(_figure, scores, known)))


def _figure(scores: pd.DataFrame, titles: dict[str, str]) -> Figure:
    rows = ceil(len(titles) / 2)
    figure = Figure(figsize=(9.5, 0.6 + 3.2 * rows))
    for place, (measure, title) in enumerate(titles.items(), 1):
        axes = figure.add_subplot(rows, 2, place, title=title, xlabel="groups (k)")
        lines = dict(list(scores.dropna(subset=measure).groupby("method")))
        for i, (method, (label, marker)) in enumerate(_METHODS.items()):
            if (line := lines.get(method)) is not None:
                ks, colour = line["k"].astype(int), group_colour(i)
                axes.plot(ks, line[measure], color=colour, marker=marker, markersize=4, label=label)
        for method, (label, dashes) in _BASELINES.items():
            if method in lines:
                value = lines[method][measure].iloc[0]
                axes.axhline(value, color=MUTED, linestyle=dashes, linewidth=1.2, label=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(axis="y")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
