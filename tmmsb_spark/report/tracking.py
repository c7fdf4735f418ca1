"""The page of tracking, its plots, and the files beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tmmsb_spark.analysis import changes
from tmmsb_spark.analysis.directory import DirectoryOptions, check_directory
from tmmsb_spark.analysis.history import History
from tmmsb_spark.analysis.names import GroupNames, read_group_names
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.inference.options import MAX_GROUPS
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.report.style import ACCENT, HEAT, INK, MUTED, RULE, asset, environment, png
from tmmsb_spark.workflows.tracking.folder import PAGE, Described, Tracked

_MOST_GROUPS, _MOST_LINKS, _MOST_FLOWS = 250, 30, 25
_MOST_TICKS, _MOST_NUMBERS = 10, 20  # columns
_ROW = 0.21  # inches


def sizes(history: History) -> Figure:
    counts, names = history.sizes(), history.tracked.calendar.names
    notes = np.where(history.is_covered(), "", " (part)")
    windows = [name + note for name, note in zip(names, notes, strict=True)]
    groups = np.argsort(-counts.max(axis=1), kind="stable")[:_MOST_GROUPS]
    which = f": the {len(groups)} largest of {history.k:,}" * (history.k > len(groups))
    labels = [_label(history, group, 50) for group in groups]
    figure, axes = _rows(labels, f"Active staff, by group{which}")
    if len(windows) == 2:
        _two_ends(axes, counts[groups], windows)
    else:
        _shaded(axes, counts[groups], windows)
        if len(windows) <= _MOST_NUMBERS:
            _write_counts(axes, counts[groups])
    return figure


def traffic(history: History, days: Sequence[str]) -> Figure:
    """``days`` are the first of each slice."""
    comparison = history.comparison
    rows = np.argsort(-comparison.links.sum(axis=1), kind="stable")[:_MOST_LINKS]
    labels = [
        f"within {_label(history, one, 60)}"
        if one == other
        else f"{_label(history, one)} ↔ {_label(history, other)}"
        for one, other in comparison.pairs[rows]
    ]
    figure, axes = _rows(labels, "The busiest links: their share of the mail, over time")
    _shaded(axes, comparison.links[rows] / np.maximum(comparison.conversations, 1e-9), days)
    if history.tracked.mail.slices.can_be_compared:
        axes.axvline((~comparison.is_after).sum() - 0.5, color="#e08a2e")
        axes.set_xlabel(
            f"{axes.get_xlabel()}\nColumns hold similar amounts of mail. The line is the split."
        )
    return figure


def moves(history: History) -> Figure:
    flows = history.flows()
    shown = flows[:_MOST_FLOWS]
    labels = [" → ".join(_label(history, group) for group in flow[0].groups) for flow in shown]
    which = f": the {len(shown)} most common of {len(flows):,} ways" * (len(flows) > len(shown))
    title = f"People who clearly moved{which}" if flows else "Nobody clearly moved"
    if not history.tracked.mail.slices.can_be_compared:
        title = "Too little time to tell a move from chance"
    figure, axes = _rows(labels, title)
    counts = list(map(len, shown))
    people = ["; ".join(history.labels[move.people[0]] for move in flow) for flow in shown]
    texts = [f"{count:,}: {safe_label(who, 50)}" for count, who in zip(counts, people, strict=True)]
    bars = axes.barh(range(len(shown)), counts, color=ACCENT)
    axes.bar_label(bars, texts, padding=3, fontsize=8.5)
    axes.set(xlim=(0, 4 * max(counts, default=1)), xticks=[])
    axes.spines[:].set_visible(False)
    return figure


def _label(history: History, group: int, width: int = 30) -> str:
    return f"{group} · {safe_label(history.names[group], width)}"


def _rows(labels: list[str], title: str) -> tuple[Figure, Axes]:
    figure = Figure((11, 1.4 + _ROW * len(labels)))
    figure.suptitle(title, x=0.01, ha="left", weight="bold")
    axes = figure.subplots()
    axes.set_yticks(range(len(labels)), labels, fontsize=8.5, color=INK)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    return figure, axes


def _two_ends(axes: Axes, counts: np.ndarray, windows: Sequence[str]) -> None:
    rows = np.arange(len(counts))
    axes.hlines(rows, *counts.T, color=MUTED, linewidth=1)
    axes.plot(counts[:, 0], rows, "o", color=MUTED, mfc="white", markersize=8, label=windows[0])
    axes.plot(counts[:, 1], rows, "o", color=ACCENT, markersize=5, label=windows[1])
    axes.set_xlim(left=-0.01 * counts.max(initial=1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.tick_params(axis="x", labeltop=True)
    axes.grid(color=RULE, linewidth=0.5)
    axes.legend(loc="lower right")


def _shaded(axes: Axes, values: np.ndarray, columns: Sequence[str]) -> None:
    """Each row against its own largest value, so that small groups show their course too."""
    if len(values):
        axes.imshow(_relative(values), HEAT, vmin=0, vmax=1, aspect="auto", interpolation="none")
    axes.hlines(np.arange(len(values)) + 0.5, -0.5, len(columns) - 0.5, "white", linewidth=1.5)
    step = -(-len(columns) // _MOST_TICKS)
    axes.set_xticks(
        range(0, len(columns), step), columns[::step], fontsize=8, rotation=30, ha="right"
    )
    axes.set_xlabel("Each row is darkest where it is highest, and white at zero.", fontsize=9)


def _write_counts(axes: Axes, counts: np.ndarray) -> None:
    is_dark = _relative(counts) > 0.55
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if is_dark[row, column] else INK
        axes.text(column, row, f"{count:,}", color=colour, fontsize=7.5, ha="center", va="center")


def _relative(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.max(axis=1, keepdims=True), 1e-9)


_MOST_POINTS = 60  # of a line over the windows


@dataclass(frozen=True)
class TrackingReport:
    directory: DirectoryOptions
    group_names: GroupNames | None

    def check(self, k: int | None) -> None:
        """What can be checked before the fits, so that none is made in vain."""
        check_directory(self.directory)
        read_group_names(self.group_names, k or MAX_GROUPS)

    def describe(self, tracked: Tracked) -> Described:
        history = History(tracked, self.directory, self.group_names)
        days = [_day(tracked, seconds) for seconds in tracked.mail.slices.edges[:-1]]
        files = {
            "report.html": _page(history).encode(),
            "sizes.png": png(partial(sizes, history)),
            "traffic.png": png(partial(traffic, history, days)),
            "moves.png": png(partial(moves, history)),
        }
        return Described(history.table(), files)


def _page(history: History) -> str:
    tracked, comparison = history.tracked, history.comparison
    summary, slices, log = tracked.result.summary, tracked.mail.slices, tracked.vocabulary
    sizes, is_after = comparison.sizes, comparison.is_after
    by_window = history.sizes()[:, history.is_covered()]
    page = environment().get_template("tracking.html")
    return page.render(
        marker=PAGE.marker,
        own_stylesheet=asset("tracking.css"),
        history=history,
        summary=summary,
        slices=slices,
        counted_people="active staff" if summary["home"] else "active people",
        before=[_day(tracked, log.first_time), _day(tracked, slices.split - 1)],
        after=[_day(tracked, slices.split), _day(tracked, log.last_time)],
        messages=[round(comparison.conversations @ own) for own in (~is_after, is_after)],
        sizes=sizes,
        order=[g for g in np.argsort(-sizes.max(axis=0), kind="stable") if sizes[:, g].any()],
        lines=_lines(by_window) if by_window.shape[1] > 2 else None,
        flows=history.flows(),
        differences=comparison.differences,
        rules=changes,
        enough_mail=ENOUGH_MAIL,
    )


def _lines(sizes: np.ndarray) -> list[str]:
    """For each group, the points of its size over the windows, in a square of 100."""
    spans = np.array_split(sizes, min(sizes.shape[1], _MOST_POINTS), axis=1)
    means = np.column_stack([span.mean(axis=1) for span in spans])
    depths = 100 - 100 * means / np.maximum(means.max(axis=1, keepdims=True), 1e-9)
    places = np.linspace(0, 100, len(spans))
    return [
        " ".join(f"{x:.0f},{y:.0f}" for x, y in zip(places, own, strict=True)) for own in depths
    ]


def _day(tracked: Tracked, seconds: float) -> str:
    zone = zone_named(tracked.result.summary["options"]["timezone"])
    return datetime.fromtimestamp(seconds, zone).date().isoformat()
