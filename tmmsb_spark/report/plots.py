"""The report's figures. ``style.png`` calls them, and gives them their look."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from tmmsb_spark.analysis.direction import with_other_groups
from tmmsb_spark.analysis.findings import Finding
from tmmsb_spark.analysis.memberships import largest_first, main_groups
from tmmsb_spark.analysis.tables import Analysis
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.analysis.traffic import Bands, predicted_counts, weighted_B
from tmmsb_spark.report.style import (
    ACCENT,
    DARK_SHADE,
    HEAT,
    INK,
    MUTED,
    SHADE_COLOURS,
    group_colour,
)
from tmmsb_spark.storage.model_folder import StoredModel

MOST_ROWS = 100  # groups in a heat map or a picture
MOST_DEPARTMENTS = 60
SHADES = (0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7)  # the least strength of each, after white


@dataclass(frozen=True)
class Matrix:
    title: str
    groups: np.ndarray  # of the rows; of the columns too, unless there are ``departments``
    values: np.ndarray
    strengths: np.ndarray  # from 0 to 1, for the shades
    digits: int = 0
    unit: str = ""
    departments: list[str] = field(default_factory=list)

    def cells(self) -> list[list[tuple[int, str]]]:
        """Each cell's shade and text. A value that rounds to zero has no text."""
        rounded = self.values.round(self.digits).tolist()
        texts = [[f"{value:,.{self.digits}f}" if value else "" for value in row] for row in rounded]
        rows = zip(shades_of(self.strengths).tolist(), texts, strict=True)
        return [list(zip(shades, row, strict=True)) for shades, row in rows]


def shades_of(strengths: np.ndarray) -> np.ndarray:
    return np.searchsorted(SHADES, strengths, side="right")


def messages_between(links: pd.DataFrame, k: int, column: str = "messages") -> np.ndarray:
    """The table "links" as sending × receiving groups."""
    messages = np.zeros((k, k))
    messages[links["from_group"], links["to_group"]] = links[column].fillna(0)
    return messages


def heat_maps(model: StoredModel, analysis: Analysis) -> dict[str, Matrix]:
    """By the names of their figures. They have the largest groups, division by division."""
    tables, B, k = analysis.tables, model.parameters.B, model.parameters.k
    rows = tables["groups"].query("members > 0").nlargest(MOST_ROWS, "members")
    rows = rows.sort_values("division", kind="stable")
    if rows.empty:
        return {}
    groups, messages = rows["group"].to_numpy(), messages_between(tables["links"], k)
    cells = np.ix_(groups, groups)
    is_shown = (messages[cells] > 0) | (not analysis.fewest)

    def shares(title: str, amounts: np.ndarray, totals: np.ndarray) -> Matrix:
        values = amounts[cells] * is_shown / np.maximum(totals, 1e-9)[:, None]
        return Matrix(title, groups, 100 * values, values, unit="%")

    def amounts(title: str, amounts: np.ndarray, digits: int) -> Matrix:
        values = amounts[cells] * is_shown
        return Matrix(title, groups, values, values / (values.max() or 1), digits)

    expected = predicted_counts(model.parameters, model.sent, main_groups(model), k)
    sent, expected_totals = rows["sent"].to_numpy(), expected[cells].sum(axis=1)
    maps = {
        "groups": shares("Where each group’s mail goes, in per cent", messages, sent),
        "groups-predicted": shares("Where the model expects it to go", expected, expected_totals),
        "weighted-B": amounts("Recipients of one message", weighted_B(model.parameters), 2),
    }
    if not analysis.fewest:  # beside the weighted B, it would give each group's exact size
        # It is shown per 100 messages, or per more where it would round to nothing.
        scale = 10 ** int(np.clip(np.ceil(np.log10(5 / (B.max() or 1))), 2, 12))
        maps["B"] = amounts(f"Messages received, of {scale:,} sent", scale * B, 1)
    if tables["departments"]["group"].isin(groups).any():
        maps["departments"] = _departments(tables["departments"], rows)
    return maps


def _departments(departments: pd.DataFrame, rows: pd.DataFrame) -> Matrix:
    """Each department stands under its largest group, so that agreement is a diagonal.

    A shade is a share of all of a group's members, so a group that the directory misses is pale.
    """
    groups, members = rows["group"].to_numpy(), rows["members"].to_numpy()
    counts = departments.pivot_table("members", "group", "department", "sum")
    counts = counts.reindex(groups).fillna(0)
    counts = counts[counts.sum().nlargest(MOST_DEPARTMENTS).index]
    counts = counts.loc[:, counts.any()]
    counts = counts.iloc[:, np.argsort(counts.to_numpy().argmax(axis=0), kind="stable")]
    missing = members - rows["in_directory"].to_numpy()
    values = np.column_stack([counts, missing])
    strengths = values / members[:, None]
    strengths[:, -1] = 0
    names = [*counts.columns, "Not in the directory"]
    return Matrix("People by group and department", groups, values, strengths, departments=names)


_MOST_NUMBERED = 20  # columns of a heat map that still has room for its numbers
_MOST_ARROWS = 8
_HABIT_COLOURS = {
    "mostly_opens": ("Mostly opens", ACCENT),
    "mostly_answers": ("Mostly answers", "#e08a2e"),
    "mostly_reads": ("Is mostly written to", "#8568b8"),
    "": ("No clear side", "#b9c4ce"),
}


def heat_map(matrix: Matrix, names: Sequence[str]) -> Figure:
    """A table of the page as a picture. ``names`` are those of all the model's groups."""
    height, width = matrix.values.shape
    is_numbered = width <= _MOST_NUMBERED
    cell = 0.36 if is_numbered else 0.15
    label_room = 2.2 if matrix.departments else 1.0
    figure = Figure((max(4.0 + cell * width, 6.5), max(label_room + cell * height, 3.6)))
    across = "Department" if matrix.departments else "Receiving group"
    axes = figure.add_subplot(xlabel=across)
    figure.suptitle(matrix.title, weight="bold")
    colours = to_rgba_array(SHADE_COLOURS)[shades_of(matrix.strengths)]
    axes.imshow(colours, interpolation="none", aspect="auto")
    rows = [f"{safe_label(names[group])}  {group}" for group in matrix.groups]
    columns = list(map(safe_label, matrix.departments or map(str, matrix.groups)))
    is_upright = is_numbered and not matrix.departments
    axes.set_yticks(range(height), rows, size=8)
    axes.set_xticks(range(width), columns, size=8, rotation=0 if is_upright else 90)
    _frame(axes)
    if is_numbered:
        for row, cells in enumerate(matrix.cells()):
            for column, (shade, text) in enumerate(cells):
                colour = "w" if shade >= DARK_SHADE else INK
                axes.text(column, row, text, ha="center", va="center", c=colour, size=7.5)
    return figure


def direction(opened: np.ndarray, findings: list[Finding], names: Sequence[str]) -> Figure:
    """One row a group, from those that open most of their threads to those that open fewest."""
    threads, opened_share = with_other_groups(opened)
    groups = largest_first(opened_share, largest_first(threads, threads >= 1)[:MOST_ROWS])
    across = opened * ~np.eye(len(opened), dtype=bool)
    partner = np.where(across.max(axis=1) >= 1, across.argmax(axis=1), -1)
    rows = range(len(groups))
    figure = Figure((10.5, 1.1 + len(groups) * (0.18 if len(groups) > 20 else 0.32)))
    panels = figure.subplots(1, 5, sharey=True, width_ratios=[1.6, 3.1, 2.2, 0.7, 3.1])
    arrows, labels, bars, totals, partners = panels
    figure.get_layout_engine().set(w_pad=0, wspace=0)  # type: ignore[union-attr, call-arg]

    def label(group: int) -> str:
        return f"{group}  {safe_label(names[group], 37)}" * (group >= 0)

    for axes, title, texts in [
        (labels, "Group", map(label, groups.tolist())),
        (totals, "Threads", (f"{count:,.0f}" for count in threads[groups])),
        (partners, "Opens most often to", map(label, partner[groups].tolist())),
    ]:
        axes.set_title(title, size=9)
        for row, text in enumerate(texts):
            axes.text(0.01, row, text, va="center", size=8.5, clip_on=True)
    for axes, row in product(panels[1:], rows[::2]):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f6f9", linewidth=0, zorder=0)
    _draw_links(arrows, opened, groups, [f.groups for f in findings if f.kind == "one_way"])
    for axes in arrows, labels, totals, partners:
        axes.set_xlim(0, 1)
        axes.set_axis_off()

    habit_of = {f.groups[0]: f.kind for f in findings if f.kind in _HABIT_COLOURS}
    habits = [habit_of.get(group, "") for group in groups.tolist()]
    colours = [_HABIT_COLOURS[habit][1] for habit in habits]
    bars.barh(rows, opened_share[groups] - 0.5, 0.7, 0.5, color=colours)
    bars.axvline(0.5, color=MUTED, linewidth=0.8)
    bars.set(xlim=(-0.08, 1.12), ylim=(len(groups) - 0.5, -0.5), yticks=[])
    bars.set_xticks([0, 0.5, 1], ["none", "half", "all"], size=8)
    bars.tick_params(length=0)
    bars.set_title("Share that it opens", size=9, loc="center")
    bars.spines[:].set_visible(False)
    keys = [Patch(label=name, color=c) for h, (name, c) in _HABIT_COLOURS.items() if h in habits]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), fontsize=9)
    return figure


def _draw_links(axes: Axes, opened: np.ndarray, groups: np.ndarray, links: list[list[int]]) -> None:
    """Each in a lane of its own, with the shortest nearest to the names."""
    row_of = {group: row for row, group in enumerate(groups.tolist())}
    links = [link for link in links if set(link) <= row_of.keys()][:_MOST_ARROWS]
    by_length = sorted(links, key=lambda link: abs(row_of[link[0]] - row_of[link[1]]))
    for lane, (source, target) in enumerate(by_length):
        start, end = row_of[source], row_of[target]
        bend = 0.88 - 0.83 * (lane + 1) / len(links)
        path = Path([(0.98, start - 0.12), (bend, start - 0.12), (bend, end), (0.98, end)])
        width = 0.7 + 1.8 * opened[source, target] / opened[tuple(links[0])]
        arrow = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=10)
        arrow.set(color=MUTED, linewidth=width)
        axes.add_patch(arrow)


def frequencies(counts: np.ndarray, reference: np.ndarray, bands: Bands, title: str) -> Figure:
    """Messages from each band to each other, on the scale of colours that suits ``reference``."""
    figure = Figure((5.6, 5.0))
    axes = figure.add_subplot(title=title)
    # Linear up to a usual cell and beyond, so that a busy log's background stays pale.
    most, usual = max(reference.max(), 1), max(3 * np.median(reference), 1)
    norm = SymLogNorm(min(usual, most), linscale=0.5, vmin=0, vmax=most)
    image = draw_ordered(axes, counts, bands, cmap=HEAT, norm=norm)
    powers = 10 ** np.arange(int(np.log10(most)) + 1)
    ticks = [0, *powers[powers >= min(usual / 4, powers[-1])], *[most] * int(most > 2 * powers[-1])]
    bar = figure.colorbar(image, shrink=0.6, ticks=ticks, format="{x:,.0f}", label="Messages")
    bar.outline.set_visible(False)
    bar.minorticks_off()
    return figure


def adjacency(counts: np.ndarray, bands: Bands) -> Figure:
    figure = Figure((5.0, 5.0))
    axes = figure.add_subplot(title="At least one message")
    draw_ordered(axes, counts > 0, bands, cmap=HEAT, vmin=0, vmax=1)
    return figure


def draw_ordered(axes: Axes, values: np.ndarray, bands: Bands, **colours: Any) -> Any:
    """A bands × bands picture, with lines between the groups that are wide enough for them."""
    size = len(values)
    image = axes.imshow(values, extent=(0, size, size, 0), interpolation="nearest", **colours)
    ticks: dict[float, str] = {}
    for group, (start, end) in zip(bands.order, pairwise(bands.edges), strict=True):
        if end - start >= size / 70 and end < bands.edges[-1]:
            axes.axhline(end, color=MUTED, linewidth=0.4, alpha=0.7)
            axes.axvline(end, color=MUTED, linewidth=0.4, alpha=0.7)
        middle = (start + end) / 2
        if end > start and middle - max(ticks, default=-size) >= size / 20:
            ticks[middle] = str(group)
    axes.set_xticks(list(ticks), ticks.values(), size=8)
    axes.set_yticks(list(ticks), ticks.values(), size=8)
    axes.set(xlabel="Recipients, by group", ylabel="Senders, by group")
    _frame(axes)
    return image


def convergence(objective: Sequence[float]) -> Figure:
    figure, axes = _chart("The fit, iteration by iteration", "Iteration", "Objective")
    axes.plot(range(1, len(objective) + 1), objective, color=ACCENT, marker="o", markevery=[-1])
    return figure


def choice(scores: Sequence[dict[str, Any]], criterion: str, title: str, chosen: int) -> Figure:
    figure, axes = _chart(title, "Number of groups (dashed: the one chosen)", "Higher is better")
    scores = [score for score in scores if score.get(criterion) is not None]
    ks, values = [score["k"] for score in scores], [score[criterion] for score in scores]
    errors = [score.get(f"{criterion}_se") or 0 for score in scores]
    axes.errorbar(ks, values, errors, color=ACCENT, marker="o", markersize=4, elinewidth=1)
    axes.axvline(chosen, color=group_colour(1), linestyle="--", zorder=1)
    return figure


def _chart(title: str, across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure((5.6, 3.2))
    axes = figure.add_subplot(title=title, xlabel=across, ylabel=up)
    axes.grid(axis="y")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    return figure, axes


def _frame(axes: Axes) -> None:
    axes.spines[:].set_visible(True)
    axes.tick_params(length=0)
