"""The paper's experiments, run with the ordinary jobs. Prints the tables of docs/paper.md.

python -m benchmarks.paper --data DIR --output paper-run     # everything
python -m benchmarks.paper simulations --output paper-run    # needs no data
"""

import argparse
import contextlib
import io
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tmmsb_spark.analysis.traffic import Bands, weighted_B
from tmmsb_spark.cli.main import main as tmmsb
from tmmsb_spark.engine.session import start_spark
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.inference.simulation import PRESETS
from tmmsb_spark.report.plots import draw_ordered
from tmmsb_spark.report.style import HEAT, MUTED, png
from tmmsb_spark.storage.model_folder import StoredModel, read_model

PARTS = ("simulations", "enron", "comparison")
AS_PUBLISHED = "--variant", "paper"

# What the paper reports.
PAPER_B = np.array(
    [
        [0.0127, 0.2012, 0.0149, 0.0115],
        [0.0064, 0.3055, 0.2064, 0.0802],
        [0.0964, 0.0207, 0.0146, 0.2959],
        [0.0979, 0.0243, 0.0164, 0.2733],
    ]
)
PAPER_SIMULATION_BIC = [-3.0357, -2.9660, -2.9229, -2.9229, -2.9339, -2.9501]
PAPER_ENRON_BIC = [-10.1770, -8.9180, -8.8681, -8.6310, -8.4102, -8.2022, -8.1667, -7.7530, -7.7735]
PAPER_ENRON = {
    "Messages": "4,578",
    "People": "137",
    "Recipients a message": "2.45",
    "Median of a person's largest membership": "0.85",
    "Groups whose largest entry in B is their own": "6",
    "People in the largest group": "50",
    "Messages sent a member, in the largest group": "7.9",
    "Messages sent a member, lowest and highest group": "7.3 to 172.6",
}
# The messages to test on, and the measures to show. The paper tests on 500 of 6,222; the small log
# gives that share. Soft BCubed says little against labels that are all 0 or 1.
COMPARISONS = {
    "stackexchange": (90, ["rank_at_full_recall", "bcubed_precision", "bcubed_recall", "bcubed_f"]),
    "enron": (500, ["rank_at_full_recall", "bcubed_f", "nmi"]),
}
MEASURES = {  # title, decimals, and which value is the best
    "rank_at_full_recall": ("Rank at full recall", 1, min),
    "bcubed_precision": ("BCubed precision", 2, max),
    "bcubed_recall": ("BCubed recall", 2, max),
    "bcubed_f": ("BCubed F", 2, max),
    "nmi": ("NMI", 2, max),
}
METHODS = {
    "paper": "TMMSB, `paper`",
    "degree-corrected": "TMMSB, `degree-corrected`",
    "mmsb": "MMSB",
    "hierarchical": "Hierarchical",
}

Table = tuple[str, str]  # its name in docs/paper.md, and its Markdown


class Experiments:
    def __init__(self, data: Path | None, output: Path, seed: int) -> None:
        self.data, self.output, self.seed = data, output, seed

    def simulations(self) -> Iterator[Table]:
        cases = {}
        for name in PRESETS:
            truth = read_model(str(self._run(name, "simulate", "--preset", name) / "truth"))
            cases[name] = truth, self._refit(name, "model", truth)
        (self.output / "adjacency.png").write_bytes(png(lambda: _adjacency(cases)))
        (self.output / "membership.png").write_bytes(png(lambda: _memberships(cases)))
        (self.output / "B.png").write_bytes(png(lambda: _interactions(cases)))

        truth, fit = cases["paper-3"]
        slow = self._refit("paper-3", "mean-field", truth, "--inference", "mean-field")
        fixed = self._refit("paper-3", "fixed-alpha", truth, "--alpha", 0.1)
        rows = [[f"`{name}`", *_errors(*case)] for name, case in cases.items()]
        rows.append(["`paper-3`, mean-field", *_errors(truth, slow)])
        rows.append(["`paper-3`, α fixed at 0.1", *_errors(truth, fixed)])
        published = f"{np.abs(PAPER_B - truth.parameters.B).max():.3f}"
        rows.append(["`paper-3`, in the paper", published, "", ""])
        header = "Simulation", "Largest error in B", "Mean error in π", "In the right main group"
        yield "recovery", _markdown(header, rows)

        matrices = truth.parameters.B, PAPER_B, fit.parameters.B
        rows = [[g, *(" ".join(f"{p:.3f}" for p in B[g]) for B in matrices)] for g in range(4)]
        yield "B", _markdown(["Sending group", "True", "The paper's estimate", "Ours"], rows)

        log = self.output / "paper-3" / "messages"
        chosen = self._run("paper-3-k", "select-k", log, "--k", "2-7", *AS_PUBLISHED)
        yield "simulation-bic", _bic_table(chosen, PAPER_SIMULATION_BIC)

    def enron(self) -> Iterator[Table]:
        log = self.data / "enron" / "messages.csv", "--since", "2001-10-01", "--until", "2001-12-01"
        chosen = self._run("enron-k", "select-k", *log, "--k", "2-10", *AS_PUBLISHED)
        yield "enron-bic", _bic_table(chosen, PAPER_ENRON_BIC)

        columns = []
        for variant in "paper", "degree-corrected":
            folder = self._run(f"enron-{variant}", "fit", *log, "--k", 9, "--variant", variant)
            page = "--output", f"{folder}.html", "--figures", f"{folder}-figures"
            _job("report", "--model", folder, *page)
            columns.append(_enron_facts(read_model(str(folder))))
        header = "K = 9", "The paper", "Ours, `paper`", "Ours, `degree-corrected`"
        yield (
            "enron",
            _markdown(header, zip(PAPER_ENRON, PAPER_ENRON.values(), *columns, strict=True)),
        )

    def comparison(self) -> Iterator[Table]:
        for name, (count, measures) in COMPARISONS.items():
            log = self.data / name / "messages.csv", "--labels", self.data / name / "labels.csv"
            split = "--split", "active-senders", "--test-messages", count
            folder = self._run(f"{name}-comparison", "compare", *log, "--k", "2,4,6,8,10", *split)
            scores = pd.read_csv(folder / "comparison.csv")
            yield f"{name}-comparison", _comparison_table(scores, measures)

    def _refit(self, name: str, label: str, truth: StoredModel, *more: object) -> StoredModel:
        """A fit of a simulated log, with its people and groups numbered as in the truth."""
        options = "--k", truth.parameters.k, *AS_PUBLISHED, *more
        folder = self._run(f"{name}-{label}", "fit", self.output / name / "messages", *options)
        model = read_model(str(folder))
        rows, fitted = person_ids(truth.people, model.people), model.parameters
        fitted = replace(fitted, membership=fitted.membership[rows])
        return replace(truth, parameters=fitted.matched_to(truth.parameters.membership))

    def _run(self, name: str, *arguments: object) -> Path:
        _job(*arguments, "--seed", self.seed, "--output", self.output / name)
        return self.output / name


class GroupSummary:
    """The paper's table of groups, which counts everyone."""

    def __init__(self, model: StoredModel) -> None:
        membership = model.parameters.membership
        self.count = np.bincount(model.parameters.groups, minlength=model.parameters.k)  # m̂
        self.expected_size = membership.sum(axis=0)  # E(m)
        divisor = np.where(self.expected_size > 0, self.expected_size, 1)
        self.sent = model.sent @ membership / divisor  # n_sent
        self.received = model.received @ membership / divisor  # n_recv
        self.weighted_B = weighted_B(model.parameters)


def _job(*arguments: object) -> None:
    words = [str(word) for word in arguments]
    print("tmmsb", *words, file=sys.stderr, flush=True)
    with contextlib.redirect_stdout(io.StringIO()):
        if code := tmmsb([*words, "--quiet", "--overwrite"]):
            raise SystemExit(code)


def _errors(truth: StoredModel, fit: StoredModel) -> list[str]:
    true, fitted = truth.parameters, fit.parameters
    return [
        f"{np.abs(fitted.B - true.B).max():.3f}",
        f"{np.abs(fitted.membership - true.membership).mean():.3f}",
        f"{(fitted.groups == true.groups).sum()} of {len(truth.people)}",
    ]


def _enron_facts(model: StoredModel) -> list[str]:
    """In the order of PAPER_ENRON."""
    groups, B = GroupSummary(model), model.parameters.B
    return [
        f"{model.sent.sum():,}",
        f"{len(model.people)}",
        f"{model.received.sum() / model.sent.sum():.2f}",
        f"{np.median(model.parameters.membership.max(axis=1)):.2f}",
        f"{(B.argmax(axis=1) == np.arange(len(B))).sum()}",
        f"{groups.count.max()}",
        f"{groups.sent[groups.count.argmax()]:.1f}",
        f"{groups.sent.min():.1f} to {groups.sent.max():.1f}",
    ]


def _bic_table(folder: Path, published: list[float]) -> str:
    scores = read_model(str(folder / "model")).info["selection"]["scores"]
    rows = {"The paper": published, "Ours": [score["bic"] / 1e4 for score in scores]}
    header = ["BIC ÷ 10⁴ at K =", *(score["k"] for score in scores)]
    return _markdown(header, ([name, *_best_in_bold(row, 4, max)] for name, row in rows.items()))


def _comparison_table(scores: pd.DataFrame, measures: list[str]) -> str:
    rows = []
    fits, baselines = scores[scores.k.notna()], scores[scores.k.isna()]
    for measure in measures:
        title, digits, best = MEASURES[measure]
        table = fits.pivot(index="k", columns="method", values=measure)[list(METHODS)]
        columns = [_best_in_bold(list(values), digits, best) for values in table.to_numpy()]
        for i, cells in enumerate(zip(METHODS.values(), *columns, strict=True)):
            rows.append(["" if i else title, *cells])
    header = ["Measure", "Method", *(f"K = {k:.0f}" for k in table.index)]
    ranks = zip(baselines.method.str.replace("_", " "), baselines.rank_at_full_recall, strict=True)
    without = ", ".join(f"{name} {rank:.1f}" for name, rank in ranks)
    return (
        f"{_markdown(header, rows, left=2)}\n\nRanks without groups: {without}. "
        f"The median standard error of a rank is {fits.rank_at_full_recall_se.median():.1f}."
    )


def _best_in_bold(values: list[float], digits: int, best) -> list[str]:
    texts = [f"{value:.{digits}f}" for value in values]
    return [f"**{text}**" if text == f"{best(values):.{digits}f}" else text for text in texts]


def _markdown(header: Iterable[object], rows: Iterable[Iterable[object]], left: int = 1) -> str:
    header = list(header)
    rule = ["---"] * left + ["--:"] * (len(header) - left)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, rule, *rows])


Cases = dict[str, tuple[StoredModel, StoredModel]]  # the truth and the fit of each simulation


def _adjacency(cases: Cases) -> Figure:
    figure = Figure((13, 7))
    for column, (name, models) in zip(figure.subplots(2, 4).T, cases.items(), strict=True):
        for axes, model, which in zip(column, models, ("true", "estimated"), strict=True):
            bands = Bands(model, np.arange(model.parameters.k), np.arange(len(model.people)))
            linked = np.zeros((len(bands), len(bands)))
            for senders, recipients, _ in model.pair_counts():
                linked[bands.of_person[senders], bands.of_person[recipients]] = 1
            draw_ordered(axes, linked, bands, cmap=HEAT)
            axes.set_title(f"{name}, by {which} π")
    return figure


def _memberships(cases: Cases) -> Figure:
    figure = Figure((13, 6.5))
    for row, name in zip(figure.subplots(2, 4), ("paper-2", "paper-3"), strict=True):
        true, fitted = (model.parameters.membership for model in cases[name])
        for group, axes in enumerate(row):
            _against_truth(axes, true[:, group], fitted[:, group], f"{name}, π of group {group}")
    return figure


def _interactions(cases: Cases) -> Figure:
    figure = Figure((13, 3.4))
    for axes, (name, (truth, fit)) in zip(figure.subplots(1, 4), cases.items(), strict=True):
        _against_truth(axes, truth.parameters.B, fit.parameters.B, f"{name}, B")
    return figure


def _against_truth(axes, true: np.ndarray, fitted: np.ndarray, title: str) -> None:
    axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
    axes.scatter(true, fitted, s=14, alpha=0.7)
    axes.set(title=title, xlabel="True", ylabel="Estimated")


def _update(page: Path, name: str, marked: str) -> None:
    place = re.compile(f"<!-- {name} -->.*?<!-- end -->", re.DOTALL)
    text, found = place.subn(lambda _: marked, page.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{page} has no place marked <!-- {name} -->.")
    page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--data", type=Path, help="the folder with enron/ and stackexchange/")
    parser.add_argument("--output", type=Path, required=True, help="for models, pages and plots")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--update", type=Path, metavar="PAGE", help="refresh this page's tables")
    args = parser.parse_args()
    parts = args.parts or PARTS
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if args.data is None and set(parts) != {"simulations"}:
        parser.error("only the simulations run without --data; docs/paper.md says where to get it")

    experiments = Experiments(args.data, args.output, args.seed)
    with start_spark(None, {}, verbose=False):  # one session for all the jobs
        for part in parts:
            for name, table in getattr(experiments, part)():
                marked = f"<!-- {name} -->\n\n{table}\n\n<!-- end -->"
                print(marked, end="\n\n", flush=True)
                if args.update:
                    _update(args.update, name, marked)


if __name__ == "__main__":
    main()
