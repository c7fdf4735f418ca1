import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

from tests.evaluation.test_comparison import compared
from tests.samples import address, as_frame, as_rows, simulated, write_csv
from tmmsb_spark import TMMSB, InputError, TMMSBEvaluator, TMMSBModel, compare, select_k
from tmmsb_spark.engine import backends
from tmmsb_spark.engine.packed_log import pack
from tmmsb_spark.evaluation import k_search
from tmmsb_spark.evaluation.comparison import as_table
from tmmsb_spark.evaluation.k_search import search_k
from tmmsb_spark.evaluation.selection import choose_k
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions

TRUTH, BLOCK = simulated()


@pytest.fixture
def labels(tmp_path):
    lines = [f"{address(i).upper()};team {group}" for i, group in enumerate(TRUTH.groups[:35])]
    (tmp_path / "labels.csv").write_text("\n".join(lines))
    return tmp_path / "labels.csv"


@pytest.mark.slow
def test_select_k_and_then_evaluate(spark, tmmsb, tmp_path, labels):
    rows, chosen = as_rows(BLOCK), tmp_path / "chosen"
    log = write_csv(tmp_path / "mail.csv", rows[:600][::-1])

    result = tmmsb(
        "select-k", log, "--k", "2-3", "--criterion", "bic", "--restarts", 1, "--output", chosen
    )

    assert "The best k by BIC is 3." in result.out, result.err
    assert "edge of the range: larger" in result.out and "--criterion pairs" in result.err
    selection = json.loads((chosen / "selection.json").read_text())
    local = InMemory.of(BLOCK.take(np.arange(600)), 40)
    expected = choose_k(local, [2, 3], FitOptions(restarts=1)).summary
    assert selection["scores"] == [pytest.approx(entry) for entry in expected["scores"]]
    model = TMMSBModel.load(str(chosen / "model"))
    assert model.summary["selection"] == selection and model.getK() == 3

    later = [*rows[600:], ("new@example.com", [address(0)])]
    log = write_csv(tmp_path / "later.csv", later)
    result = tmmsb(
        "evaluate", log, "--model", chosen / "model", "--labels", labels, "--output", tmp_path / "e"
    )

    assert "Left out 1 more" in result.out and "35 people. Without a label: 5." in result.out, (
        result.err
    )
    metrics = json.loads((tmp_path / "e" / "metrics.json").read_text())
    assert metrics["messages"] == metrics["tasks"]["messages"] == 200 and metrics["nmi"] > 0.8
    assert metrics["mrr"] > metrics["baselines"]["popularity"]["mrr"]
    transformed = model.transform(as_frame(spark, later))
    assert TMMSBEvaluator().evaluate(transformed) == pytest.approx(metrics["log_likelihood"])


@pytest.mark.slow
def test_compare_splits_by_time_and_equals_the_same_in_memory(spark, tmmsb, tmp_path, labels):
    start, lines = datetime(2024, 1, 1, tzinfo=UTC), []
    for i, (sender, recipients) in enumerate(as_rows(BLOCK)):
        # One stray date puts all the others into a few bins.
        time = start + timedelta(seconds=i) if i else start.replace(year=1990)
        lines.append(f"{time:%Y-%m-%d %H:%M:%S},{sender},{';'.join(recipients)}")
    log, output = tmp_path / "mail.csv", tmp_path / "out"
    log.write_text("\n".join(["timestamp,sender,recipients", *lines[::-1]]) + "\n")

    result = tmmsb(
        *("compare", log, "--k", 3, "--variant", "paper", "--restarts", 1),
        *("--labels", labels, "--output", output),
    )

    assert "Fitted 640 messages among 40 people (time split)" in result.out, result.err
    parts = (InMemory.of(BLOCK.take(rows), 40) for rows in np.split(np.arange(800), [640]))
    methods = ["paper", "mmsb", "hierarchical"]
    expected = as_table(compared(*parts, [3], FitOptions(restarts=1), methods=methods))
    table = pd.read_csv(output / "comparison.csv")
    assert table.method.tolist() == [*methods, "past_counts", "popularity"]
    assert np.allclose(table.rank_at_full_recall, expected.rank_at_full_recall)
    assert {path.name for path in output.glob("*.png")} == {"ranks.png", "labels.png"}


def test_a_log_without_times_cannot_be_split_by_time(spark):
    with pytest.raises(InputError, match="--split random"):
        compare(as_frame(spark, as_rows(BLOCK)[:20]), [2])


@pytest.mark.slow
def test_cross_validator_chooses_k(spark, tmp_path):
    TMMSBEvaluator(logLikelihoodCol="fit").save(str(tmp_path / "evaluator"))
    estimator = TMMSB(restarts=1, logLikelihoodCol="fit")
    validator = CrossValidator(
        estimator=estimator,
        estimatorParamMaps=ParamGridBuilder().addGrid(estimator.k, [1, 3]).build(),
        evaluator=TMMSBEvaluator.load(str(tmp_path / "evaluator")),
        numFolds=2,
        seed=0,
    )
    assert validator.fit(as_frame(spark, as_rows(BLOCK))).bestModel.getK() == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("select-k --k 7-2", "rising range"),
        ("select-k --k 0-3", "k must be from 1"),
        ("select-k --k 2-999999999", "k must be from 1"),
        ("select-k --k 1-500", "from 1 to 100 values"),
        ("compare --k 2 --methods leiden", "the methods must be among"),
        ("compare --k 2 --test-share 1", "between 0 and 1"),
        ("compare --k 2 --test-messages 9", "does not apply to the time split"),
        ("compare --k 2 --labels missing.csv", "missing.csv: no such file"),
    ],
)
def test_options_are_checked_before_spark(tmmsb, tmp_path, arguments, message):
    log = write_csv(tmp_path / "mail.csv", [("a", ["b"])])
    result = tmmsb(*arguments.split(), log, "--output", tmp_path / "out")
    assert result.code == 2 and message in result.err


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "criterion"), [(None, "pairs"), ("paper", "bic")])
def test_hidden_pairs_choose_k_except_for_the_papers_variant(spark, variant, criterion):
    rows = as_frame(spark, as_rows(BLOCK))
    best = select_k(rows, [1, 3], variant=variant, restarts=1, groupsOnly=True)
    assert (best.summary["selection"]["criterion"], best.getK()) == (criterion, 3)


@pytest.mark.slow
def test_without_a_list_k_is_searched_for_as_in_memory_and_as_fit_does(spark, tmmsb, tmp_path):
    log = write_csv(tmp_path / "mail.csv", as_rows(BLOCK))
    result = tmmsb("select-k", log, "--groups-only", "--output", tmp_path / "out")
    assert "Chose k = 3," in result.out, result.err
    selection = json.loads((tmp_path / "out" / "selection.json").read_text())
    expected = search_k(InMemory.of(BLOCK, 40), FitOptions())
    assert selection["scores"] == [pytest.approx(entry) for entry in expected["scores"]]
    model = TMMSB(groupsOnly=True).fit(as_frame(spark, as_rows(BLOCK)))
    assert model.getK() == model.summary["selection"]["k"] == 3


@pytest.mark.slow
def test_a_sample_of_pairs_from_the_executors_scores_as_one_in_memory(spark, monkeypatch):
    for name in "_ENOUGH_PAIRS", "_TWO_FOLDS_BELOW", "_FIRST_ITERATIONS", "_ITERATIONS":
        monkeypatch.setattr(k_search, name, 2)
    monkeypatch.setattr(k_search, "_MOST_PAIRS", 100)
    monkeypatch.setattr(k_search, "_LEAST_EACH", 15)
    expected = k_search.score_ks(InMemory.of(BLOCK, 40), [1, 2], FitOptions())
    with pack(as_frame(spark, as_rows(BLOCK)), partitions=2) as log:
        scores = k_search.score_ks(backends.Distributed(log), [1, 2], FitOptions())
    assert scores == [pytest.approx(entry, abs=1e-4) for entry in expected]
