"""The page of tracking, and the files beside it."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial

import numpy as np

from tmmsb_spark.analysis import changes
from tmmsb_spark.analysis.directory import DirectoryOptions, check_directory
from tmmsb_spark.analysis.history import History
from tmmsb_spark.analysis.names import GroupNames, read_group_names
from tmmsb_spark.inference.activity import ENOUGH_MAIL
from tmmsb_spark.inference.options import MAX_GROUPS
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.report import tracking_plots
from tmmsb_spark.report.style import png
from tmmsb_spark.report.templating import asset, environment
from tmmsb_spark.workflows.tracking.folder import PAGE, Described, Tracked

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
            "sizes.png": png(partial(tracking_plots.sizes, history)),
            "traffic.png": png(partial(tracking_plots.traffic, history, days)),
            "moves.png": png(partial(tracking_plots.moves, history)),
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
