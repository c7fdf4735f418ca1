"""What is stated about two periods: nothing where nothing changed, and each planted change."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from tmmsb_spark.analysis.changes import RISK, Comparison, Shares, shuffled
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.staff import messages_among
from tmmsb_spark.workflows.tracking.windows import Conversations, SlicedMail, Slices, days_around

K, SIZE, WEEKS, DAY = 6, 12, 30, 86_400
GROUPS = np.repeat(np.arange(K), SIZE)
IDS = np.arange(len(GROUPS))
# Pairs differ in how much they write, and most mail stays in a group.
USUAL = np.random.default_rng(0).gamma(2, size=(len(IDS), len(IDS)))
USUAL *= np.where(GROUPS[:, None] == GROUPS, 0.3, 0.01) * (IDS[:, None] != IDS)


def compare(later=USUAL, seed=0, weeks_after=WEEKS // 2, suspect=None, broadcasts=0, groups=GROUPS):
    """Each week has projects of its own, which make some links several times busier."""
    rng, blocks, everyone = np.random.default_rng(seed), [], np.ones(len(IDS), bool)
    for week in range(WEEKS):
        is_after = week >= WEEKS - weeks_after
        projects = rng.gamma(3, 1 / 3, (K, K))[np.ix_(GROUPS, GROUPS)]
        counts = rng.poisson((later if is_after else USUAL) * projects)
        messages = [(a, [b]) for a, b in np.argwhere(counts) for _ in range(counts[a, b])]
        blocks.append(Block.from_lists(messages + [(0, IDS[1:])] * broadcasts * is_after))
    slices = Slices(np.arange(WEEKS + 1.0), WEEKS - weeks_after, "week")
    activity = np.column_stack([messages_among(block, everyone) for block in blocks])
    parts = [Conversations.of(week, block, everyone) for week, block in enumerate(blocks)]
    joined = Conversations(*map(np.concatenate, zip(*parts, strict=True)))
    mail = SlicedMail(slices, sparse.csr_array(activity), lambda: iter([joined]))
    moves = pd.DataFrame(suspect or [], columns=["person", "from_group", "to_group"], dtype=int)
    return Comparison(
        mail, groups, max(groups.max() + 1, 1), moves.assign(since="after", start=slices.split)
    )


def stated(comparison):
    return {(change.kind, *change.groups, *change.people) for change in comparison.changes}


def scaled(ours, theirs, factor):
    rates = USUAL.copy()
    rates[np.outer(ours, theirs) | np.outer(theirs, ours)] *= factor
    return rates


@pytest.mark.parametrize("weeks_after", [15, 5])
def test_nothing_is_stated_where_only_the_weeks_differ(weeks_after):
    suspects = [(person, GROUPS[person], (GROUPS[person] + 1) % K) for person in (0, 20, 40)]
    found = [compare(seed=seed, weeks_after=weeks_after, suspect=suspects) for seed in range(5)]
    assert not any(comparison.changes for comparison in found)
    seen, by_chance = np.sum([comparison.differences["links"] for comparison in found], axis=0)
    assert seen > 0 and by_chance == pytest.approx(seen, abs=6)


def test_more_mail_everywhere_is_no_change():
    assert not compare(3 * USUAL).changes


@pytest.mark.parametrize("group", [0, -1])
def test_one_group_or_no_staff_give_no_change(group):
    assert not compare(groups=np.full_like(GROUPS, group)).changes


def test_a_broadcast_counts_as_one_message():
    plain, more = compare(), compare(broadcasts=2)
    assert more.conversations.sum() - plain.conversations.sum() == pytest.approx(WEEKS)
    assert not more.changes


def test_a_move_is_stated_once_and_the_mover_changes_the_sizes():
    ids = IDS.copy()
    ids[0] = 30
    found = compare(USUAL[np.ix_(ids, ids)], suspect=[(0, 0, 2), (1, 0, 2)])
    assert stated(found) == {("moved", 0, 2, 0)}
    assert found.sizes.tolist() == [[12] * K, [11, 12, 13, 12, 12, 12]]


def test_a_group_that_lost_people_shrank():
    found = compare(scaled(IDS < 4, IDS >= 0, 0))
    (change,) = [change for change in found.changes if not change.kind.startswith("link")]
    assert change[:2] == ("shrank", 0) and (change.before, change.after) == (12, 8)
    assert change.after < change.chance_low <= 12 <= change.chance_high


@pytest.mark.parametrize(("factor", "kind"), [(4, "link_rose"), (0.1, "link_fell")])
def test_a_changed_link_lies_outside_what_chance_would_give(factor, kind):
    (change,) = compare(scaled(GROUPS == 1, GROUPS == 3, factor)).changes
    assert change[:3] == (kind, 1, 3)
    assert change.chance_low < change.before < change.chance_high
    assert not change.chance_low <= change.after <= change.chance_high


def test_a_split_names_the_smaller_part():
    found = compare(scaled(IDS < 5, (IDS >= 5) & (GROUPS == 0), 0.02))
    assert stated(found) == {("split", 0, 0, 0, 1, 2, 3, 4)}


def test_two_groups_merge_but_not_through_one_busy_person():
    assert ("merged", 1, 3) in stated(compare(scaled(GROUPS == 1, GROUPS == 3, 30)))
    kinds = {change.kind for change in compare(scaled(IDS == 12, GROUPS == 3, 400)).changes}
    assert "link_rose" in kinds and "merged" not in kinds


def test_equal_slices_give_the_margin_of_a_t_test():
    part, is_after = np.random.default_rng(0).uniform(0, 1000, (1, 20)), np.arange(20) >= 10
    test = stats.ttest_ind(part[0, is_after] / 1000, part[0, ~is_after] / 1000)
    low, high = test.confidence_interval(1 - RISK / 7)
    assert Shares.of(part, np.full(20, 1000), is_after, 7).margin == pytest.approx((high - low) / 2)


def test_a_shuffle_keeps_the_mail_of_each_period():
    mail, is_after = np.arange(1.0, 31), np.arange(30) >= 24
    shuffles = shuffled(is_after, mail)
    assert np.abs(shuffles @ mail - is_after @ mail).max() <= mail.max() / 2
    assert len(np.unique(shuffles, axis=0)) == len(shuffles)


@pytest.mark.parametrize(("days", "unit", "count"), [(70, "week", 20), (10, "day", 20)])
def test_slices_are_whole_weeks_or_days_and_a_stray_date_makes_none(days, unit, count):
    times = np.r_[-9000, np.repeat(np.arange(-days, days), 10)] * DAY + 5.0
    edges = days_around(0, times.min(), times.max())
    slices = Slices.of(edges, np.histogram(times, edges)[0], 0)
    assert (slices.unit, len(slices), slices.fewest) == (unit, count, count // 2)
    assert slices.edges[0] <= times.min() and times.max() < slices.edges[-1]
