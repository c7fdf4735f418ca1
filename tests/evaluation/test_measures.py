import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.stats import rankdata
from sklearn.metrics import normalized_mutual_info_score

from tests.samples import simulated
from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation import prediction
from tmmsb_spark.evaluation.labels import Labels, bcubed, nmi
from tmmsb_spark.evaluation.prediction import (
    ModelMethod,
    Past,
    PastCounts,
    Popularity,
    as_metrics,
    measure_predictions,
    rank_sums,
)
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.parameters import Parameters

# Groups {0, 1, 2} and {3, 4}. For sender 0, persons 1 and 2 tie at 1.5, and 3 and 4 at 3.5.
MODEL = Parameters(
    "paper", np.array([[0.5, 0.1], [0.2, 0.4]]), np.eye(2)[[0, 0, 0, 1, 1]], np.ones(5)
)
TRAINING = Block.from_lists([(0, [1]), (0, [1, 3]), (3, [4]), (2, [1])])


def past_of(block, people):
    pairs = block.pair_counts(people).tocoo()
    return Past(
        block.sent(people), block.received(people), lambda _: [(pairs.row, pairs.col, pairs.data)]
    )


def measured(messages, people=5, **options):
    test = InMemory.of(Block.from_lists(messages), people)
    return measure_predictions(
        test, np.arange(people) < 5, [MODEL], past_of(TRAINING, 5), **options
    )


def test_ranks_and_likelihood_worked_by_hand():
    found = measured([(0, [1]), (0, [1]), (0, [2, 3])])

    (model,), counts, popularity = found.models, *found.baselines.values()
    assert model["rank_at_full_recall"] == pytest.approx((1.5 + 1.5 + 3.5) / 3)
    assert model["standard_errors"]["rank_at_full_recall"] == pytest.approx(2 / 3)
    assert model["mrr"] == pytest.approx(1 / 1.5)
    assert (model["recall_at_1"], model["recall_at_5"]) == (0, 1)
    one, two = np.log(0.5 * 0.5 * 0.9 * 0.9), np.log(0.5 * 0.5 * 0.1 * 0.9)
    assert model["log_likelihood"] == pytest.approx((2 * one + two) / 3)
    # Past counts put 1 first, 3 second, and tie 2 with 4. Popularity ties 3 with 4, then has 2.
    assert counts["rank_at_full_recall"] == pytest.approx((1 + 1 + 3.5) / 3)
    assert counts["mrr"] == pytest.approx((1 + 1 + 1 / 2) / 3)
    assert counts["recall_at_1"] == pytest.approx(2 / 3)
    assert popularity["rank_at_full_recall"] == pytest.approx((1 + 1 + 4) / 3)
    # Only 0 → 2 is new, and it competes with 4 alone.
    firsts = [method["first_time"] for method in (model, counts, popularity)]
    assert [first["rank_at_full_recall"] for first in firsts] == [1, 1.5, 2]
    assert firsts[0]["messages"] == 1 and firsts[0]["log_likelihood"] == pytest.approx(two)


def test_messages_with_unknown_people_are_counted_and_left_out():
    found = measured([(0, [1]), (0, [1, 5]), (6, [0]), (6, [0])], people=8)

    assert found.counts == {
        "messages": 1,
        "ranked_messages": 1,
        "messages_with_unknown_people": 3,
        "unknown_people": 2,
    }
    assert found.models[0]["first_time"]["mrr"] is None
    with pytest.raises(InputError, match="none of the 1 messages"):
        measured([(5, [0])], people=6)


@pytest.mark.parametrize("name", ["groups", "counts", "popularity"])
@pytest.mark.parametrize("tested", [12, 300])
def test_ranks_equal_those_of_a_full_sort(name, tested):
    truth, block = simulated(people=30, messages=150 + tested)
    training, test = block.take(np.arange(150)), block.take(np.arange(150, len(block)))
    history, popularity = (
        training.pair_counts(30),
        Popularity(training.sent(30), training.received(30)),
    )
    method, scores = {
        "groups": (ModelMethod(truth), truth.membership @ truth.B @ truth.membership.T),
        "counts": (PastCounts(history, popularity), history.toarray()),
        "popularity": (popularity, np.tile(popularity.received, (30, 1))),
    }[name]

    fast = as_metrics(rank_sums(test.collapsed(), method, history))

    for found, allowed in (
        (fast, np.ones((30, 30), bool)),
        (fast["first_time"], history.toarray() == 0),
    ):
        rows = []
        for sender, recipients in zip(
            test.senders, np.split(test.recipients, test.starts[1:-1]), strict=True
        ):
            rivals = np.flatnonzero(allowed[sender] & (np.arange(30) != sender))
            ranks = rankdata(-scores[sender, rivals])[np.isin(rivals, recipients)]
            if len(ranks):
                rows.append([ranks.max(), 1 / ranks.min(), np.mean(ranks <= 5)])
        names = "rank_at_full_recall", "mrr", "recall_at_5"
        assert [found[name] for name in names] == pytest.approx(np.mean(rows, axis=0))


def test_the_baselines_are_distributions_over_lists_of_recipients():
    popularity = Popularity(TRAINING.sent(5), TRAINING.received(5))
    for sender in (0, 4):
        others = [person for person in range(5) if person != sender]
        lists = [[p for i, p in enumerate(others) if bits >> i & 1] for bits in range(1, 16)]
        every = Block.from_lists([(sender, recipients) for recipients in lists])
        for method in popularity, PastCounts(TRAINING.pair_counts(5), popularity):
            assert np.exp(method.log_likelihood(every)).sum() == pytest.approx(1)


def test_a_large_organisation_is_sampled_within_its_stated_error(monkeypatch):
    truth, block = simulated(messages=6000)
    arguments = InMemory.of(block, 40), np.ones(40, bool), [truth], past_of(block, 40)
    exact = measure_predictions(*arguments).models[0]
    monkeypatch.setattr(prediction, "EXACT_PAIRS", 100)
    monkeypatch.setattr(prediction, "SAMPLE", 600)

    found = measure_predictions(*arguments)

    sampled = found.models[0]
    assert 500 < found.counts["ranked_messages"] < 700
    assert 0 < abs(sampled["mrr"] - exact["mrr"]) < 3 * sampled["standard_errors"]["mrr"]
    assert sampled["log_likelihood"] == pytest.approx(exact["log_likelihood"])


def test_bcubed_worked_by_hand():
    membership = np.array([[1, 0], [0.5, 0.5], [0, 1]])
    shares = sparse.csr_array([[1, 0], [0.8, 0.2], [0, 1]])
    # Overlaps, found and true: (0.5, 0.8), (0.5, 0.2), and (0, 0), which counts in neither mean.
    precision, recall = (1 + 0.2 / 0.5) / 2, (0.5 / 0.8 + 1) / 2

    found = bcubed(membership, shares)

    assert (found["bcubed_precision"], found["bcubed_recall"]) == pytest.approx((precision, recall))
    assert found["bcubed_f"] == pytest.approx(2 / (1 / precision + 1 / recall))


def test_bcubed_without_any_overlap():
    apart, together = np.eye(2), np.array([[1.0, 0], [1, 0]])
    found = bcubed(apart, sparse.csr_array(together))
    assert (found["bcubed_precision"], found["bcubed_recall"], found["bcubed_f"]) == (None, 0, None)


def test_sampled_bcubed_is_within_its_stated_error():
    rng = np.random.default_rng(0)
    membership = rng.dirichlet([0.3] * 4, 1600)
    shares = sparse.csr_array(np.eye(4)[membership.argmax(axis=1)])

    exact, sampled = bcubed(membership, shares), bcubed(membership, shares, exact_people=10)

    for name in "bcubed_precision", "bcubed_recall":
        assert 0 < abs(exact[name] - sampled[name]) < 4 * sampled[f"{name}_se"] < 0.002


def test_nmi():
    assert nmi(np.array([0, 0, 1, 1]), np.array([0, 1, 2, 3])) == pytest.approx(2 / 3)
    assert nmi(np.zeros(3, int), np.zeros(3, int)) == 1
    one, other = np.random.default_rng(0).integers(5, size=(2, 60))
    assert nmi(one, other) == pytest.approx(normalized_mutual_info_score(one, other))


def test_labels_need_not_cover_everyone():
    shares = sparse.csr_array(np.eye(2)[[1, 0, 0, 1]])
    labels, people = (
        Labels("x.csv", pa.array(["e", "b", "a", "z"]), shares),
        pa.array(list("abcde")),
    )

    assert labels.agreement(people, MODEL.membership)["bcubed_f"] == 1
    assert list(labels.coverage(people).values()) == [3, 2, 1]
    with pytest.raises(InputError, match=r"x\.csv: fewer than two"):
        labels.coverage(pa.array(["a", "q"]))
