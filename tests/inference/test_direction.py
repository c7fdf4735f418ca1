"""Who writes to whom survives replies: threads, the moves, and whole fits."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise

import numpy as np
import pytest

from benchmarks.datasets import Mail
from benchmarks.direction import TABLE_2, told_apart, with_twins
from benchmarks.fitting import fit
from benchmarks.quality import FLOW_ERROR, RIGHT_GROUP, errors, recovered
from tmmsb_spark.evaluation.splits import Draw
from tmmsb_spark.inference.block import NEW, REPLY, UNMARKED, Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.regrouping import likelihood, merge_losses, regrouped
from tmmsb_spark.inference.replies import Damping, Threads, replies_collapsed
from tmmsb_spark.inference.simulation import PRESETS, Design, planted_design

DAY = 86_400


def drawn(design, seed=0):
    truth = design.draw_truth(seed)
    return truth, *design.simulator(truth).draw_timed(design.messages, np.random.default_rng(seed))


def messages_of(block):
    sets = map(frozenset, np.split(block.recipients, block.starts[1:-1]))
    return list(zip(block.senders, sets, strict=True))


def counted(block, counts):
    found = Counter()
    for message, count in zip(messages_of(block), counts, strict=True):
        found[message] += int(count)
    return found


@pytest.mark.parametrize("seed", range(20))
def test_threads_equal_a_loop_however_the_log_is_ordered_and_cut(seed):
    rng, gap = np.random.default_rng(seed), 3
    circles = [rng.permutation(4)[: rng.integers(2, 5)] for _ in range(150)]
    block = Block.from_lists((circle[0], circle[1:]) for circle in circles)
    times = np.where(rng.random(150) < 0.1, np.nan, rng.integers(0, 60, 150))

    marks = rng.choice([NEW, REPLY, UNMARKED], 150).astype(np.int8)
    block = replace(block, marks=marks) if seed % 2 else block

    messages, threads, runs, rows = Counter(), Counter(), {}, messages_of(block)
    for row in np.argsort(times):
        own = runs.setdefault(rows[row][1] | {rows[row][0]}, [])
        if not (own and times[row] - times[own[-1][-1]] <= gap):
            own.append([])
        own[-1].append(row)
    for run in (run for own in runs.values() for run in own):
        place = {
            row: (times[row], [NEW, UNMARKED, REPLY].index(block.all_marks[row])) for row in run
        }
        first = [row for row in run if len(run) == 1 or place[row] == min(place.values())]
        new = [row for row in run if block.all_marks[row] == NEW]
        messages.update(rows[row] for row in {*first, *new})
        threads.update([rows[row] for row in new] + [*{rows[r] for r in first if r not in new}])
        openers = {rows[row] for row in first}
        for opening in openers:
            messages[opening] += len({*run} - {*first, *new}) // len(openers)

    parts = np.split(rng.permutation(150), np.sort(rng.integers(0, 151, seed % 5)))
    pieces = [Threads.of(block.take(part), times[part], gap) for part in parts]
    found = Threads.join(pieces).merged(gap).replies_collapsed().collapsed()
    assert counted(found, found.weights) == messages
    assert counted(found, found.threads) == threads


def test_in_a_log_of_dates_no_id_decides_who_was_first():
    _, block, times = drawn(planted_design(40, 3000, 2, mean_recipients=1.5, replies=2))
    block, days = replace(block, marks=None), times // DAY * DAY
    backwards = np.arange(40, dtype=np.int32)[::-1]
    found = replies_collapsed(block, days)
    mirrored = replies_collapsed(block.renumbered(backwards), days).renumbered(backwards)
    assert found.threads.sum() < 3000
    assert counted(found, found.weights) == counted(mirrored, mirrored.weights)


def test_a_bulk_mailer_leaves_a_task_as_one_row():
    block = Block.from_lists([(0, [1, 2])] * 5000)
    assert len(Threads.of(block, np.arange(5000) * 600.0, 2 * DAY).block) == 1


@pytest.mark.parametrize("days", [1, 7, 366])
def test_chance_repeats_are_not_replies(days):
    for design in PRESETS["paper-3"], planted_design(20, 50_000, 3), planted_design(6, 300, 2):
        _, block, times = drawn(design)
        block = replace(block, marks=None)
        assert replies_collapsed(block, times * days / 366) is block


def test_replies_are_found_in_the_log_of_one_day():
    _, block, _ = drawn(planted_design(100, 500, 3))
    times = np.arange(500) * DAY / 500
    block = replace(block, marks=None)
    answers = block.sent_by(block.recipients[block.starts[:-1]])
    found = replies_collapsed(Block.join([answers, block]), np.r_[times + 600, times])
    assert np.abs(found.sent(100) - 2 * block.sent(100)).sum() < 30  # a few circles recur


def test_held_out_threads_leave_no_copy_behind():
    _, block, times = drawn(planted_design(400, 4000, 3, mean_recipients=8, replies=3))
    whole, draw = replies_collapsed(block, times).collapsed(), Draw(0.3, 0)
    taken, left = draw.taken(whole), draw.left(whole)
    assert taken.weights.sum() + left.weights.sum() == 4000
    assert taken.threads.sum() == pytest.approx(0.3 * whole.threads.sum(), rel=0.2)
    assert not set(messages_of(taken)) & set(messages_of(left))


def test_a_simulated_reply_is_by_another_member_of_the_circle():
    _, block, times = drawn(planted_design(400, 3000, 3, mean_recipients=8, replies=2))
    rows = list(zip(block.participant_hashes(), block.senders, times, strict=True))
    replies = [(one, other) for one, other in pairwise(rows) if one[0] == other[0]]
    assert len(replies) == pytest.approx(2000, rel=0.05)
    assert all(one[1] != other[1] and one[2] < other[2] for one, other in replies)


@pytest.mark.parametrize("seed", range(5))
def test_merge_losses_equal_the_likelihood_of_each_merged_table(seed):
    table = np.random.default_rng(seed).poisson(1.5, (5, 5)) * 1.5
    for a, b in combinations(range(5), 2):
        members = np.eye(5)[np.where(np.arange(5) == b, a, np.arange(5))]
        loss = likelihood(table) - likelihood(members.T @ table @ members)
        assert merge_losses(table)[a, b] == pytest.approx(loss, abs=1e-9)


def test_a_move_parts_those_who_ask_from_those_who_answer():
    asking = np.array([[0, 0.2, 0], [0.01, 0, 0], [0, 0, 0.2]]) + 0.002
    truth, block, _ = drawn(Design(90, 3000, 0.001, asking))
    start = np.where(truth.groups < 2, 0, 1 + np.arange(90) % 2).astype(np.int32)
    found = InMemory.of(block, 90).on_edges(partial(regrouped, labels=start, k=3), 6, Damping())
    assert len(set(zip(found.labels, truth.groups, strict=True))) == len(set(found.labels)) == 3


def test_halves_that_write_only_to_each_other_are_parted_for_less_than_others():
    """The merge that makes room loses most of what the split gains."""
    asking = np.zeros((4, 4)) + 0.001
    asking[0, 1], asking[2:, 2:] = 0.2, [[0.2, 0.06], [0.06, 0.2]]
    truth, block, _ = drawn(Design(120, 4000, 0.001, asking))
    start = np.maximum(truth.groups - 1, 0).astype(np.int32)
    found = InMemory.of(block, 120).on_edges(partial(regrouped, labels=start, k=3), 6, Damping())
    assert set(found.labels[truth.groups == 0]).isdisjoint(found.labels[truth.groups == 1])


@pytest.mark.slow
def test_the_papers_table_2_is_recovered_from_answered_mail():
    rows = list(recovered(TABLE_2, 3, restarts=1))
    assert np.median([row[FLOW_ERROR] for row in rows]) <= 0.07
    assert np.median([row[RIGHT_GROUP] for row in rows]) >= 0.94
    truth, block, _ = drawn(TABLE_2)
    as_it_is, _ = fit(InMemory.of(block, TABLE_2.people), 4, restarts=1)
    assert errors(as_it_is, truth)[FLOW_ERROR] > 0.07  # so it is the turning that helps


@pytest.mark.parametrize("seed", range(2))
def test_a_group_that_only_answers_is_found(seed):
    design = planted_design(120, 20_000, 4, 0.03, variant="degree-corrected", replies=2)
    truth, block, times = drawn(replace(design, size_spread=0.5), seed)
    mail = Mail(block, times, np.arange(120)).take(np.argsort(times))
    twinned = with_twins(mail, truth.groups[mail.names] == 0)
    model, _ = fit(twinned.backend(), 5, seed=seed)
    assert told_apart(twinned, mail.people, model.groups) >= 0.93
