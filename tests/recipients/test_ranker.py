from dataclasses import replace

import numpy as np
import pytest

from tests.recipients.office import PEOPLE, office, threaded
from tests.samples import simulated
from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients import arrays, history
from tmmsb_spark.recipients import votes as voting
from tmmsb_spark.recipients.groups import GroupChances, shortlist
from tmmsb_spark.recipients.history import Drafts, History
from tmmsb_spark.recipients.ranker import Ranker, not_on
from tmmsb_spark.recipients.votes import ALARM_REASONS, LIVE, STORED, Vote


def lists(block):
    recipients = (part.tolist() for part in np.split(block.recipients, block.starts[1:-1]))
    return list(zip(block.senders.tolist(), recipients, strict=True))


def test_the_groups_suggest_what_bayes_rule_gives():
    truth, drafts = simulated(people=300, messages=50, k=4)
    receives = truth.receive_probability()
    groups = GroupChances.of(truth)
    rows, people = arrays.split_keys(groups.likeliest(drafts, 5))
    chances, people = groups.chance(drafts, rows, people).reshape(-1, 5), people.reshape(-1, 5)
    for row, (sender, given) in enumerate(lists(drafts)):
        role = truth.membership[sender] * receives[given].prod(axis=0)
        literal = receives @ role / (receives @ role).sum()
        literal[[sender, *given]] = 0
        np.testing.assert_allclose(chances[row], literal[people[row]], rtol=1e-3)
        np.testing.assert_allclose(np.sort(chances[row]), np.sort(literal)[-5:], rtol=0.05)


def test_the_shortlist_holds_the_best_of_each_role():
    table = np.random.default_rng(0).random((5000, 3), np.float32)
    assert set(shortlist(table, 20)) == set(np.argsort(-table, axis=0)[:20].ravel())


def literal_votes(messages, sender, given, person, length, own_length=0):
    """``messages`` are (writer, recipients, copies), oldest first."""
    sender, person = int(sender), int(person)
    votes, draft, sent_age = np.zeros(len(Vote)), {sender, *given}, 0
    mailbox = [(w, {w, *to}, copies) for w, to, copies in messages if sender == w or sender in to]
    for age, (writer, participants, copies) in enumerate(reversed(mailbox), 1):
        is_sent = writer == sender
        sent_age += is_sent
        if age > length and not (is_sent and sent_age <= own_length):
            continue
        slow, fast = copies / age**0.5, 1 / age
        sent_slow = is_sent and copies / sent_age**0.5
        votes[Vote.ALL_MAIL :] += slow, sent_slow
        if person in participants:
            whole = draft | {person}
            overlap = len(participants & whole) / len(participants | whole)
            votes[: Vote.SHARED] += slow, fast, sent_slow
            votes[Vote.SHARED] += slow * len(participants & set(given)) / max(1, len(given))
            votes[[Vote.ALIKE, Vote.ALIKE_SENT]] += slow * overlap**4, sent_slow * overlap**4
            votes[[Vote.CLOSE_FAST, Vote.SAME]] += fast * overlap**16, slow * (overlap == 1)
        else:
            overlap = len(participants & draft) / len(participants | draft)
            against = slow * overlap**4, fast * overlap**16, slow * (overlap == 1)
            votes[Vote.AGAINST_ALIKE : Vote.ALL_MAIL] += against
    return votes


@pytest.mark.parametrize("seed", range(3))
def test_votes_are_those_of_a_loop_over_each_mailbox(seed, monkeypatch):
    for name, size in {"LIVE_WINDOW": 7, "STORED_WINDOW": 9, "STORED_SENT": 5}.items():
        monkeypatch.setattr(history, name, size)
    monkeypatch.setattr(history, "_RUN_MESSAGES", 10)
    monkeypatch.setattr(history, "_BATCH_ADDRESSES", [10**7, 500, 1][seed])
    rng, mail = np.random.default_rng(seed), threaded(700, seed)
    stored = replace(mail.take(np.arange(400)), weights=rng.uniform(0.1, 3, 400))
    live = mail.take(np.arange(400, 700))
    messages = Drafts(live, History(live), np.arange(300) // 2 * 2)
    messages = messages.take(messages.by_sender())
    ranker, block = Ranker(office().ranker.groups, History(stored)), messages.block
    earlier = [(*row, copies) for row, copies in zip(lists(stored), stored.weights, strict=True)]
    later, drafts = [(*row, 1) for row in lists(live)], lists(block)

    anyone = arrays.pair_keys(np.arange(300), rng.integers(PEOPLE + 3, size=300))
    others = not_on(block, anyone)
    for (rows, people), votes in (
        (others, ranker.votes(messages, *others)),
        ((block.rows, block.recipients), ranker.recipient_votes(messages)),
    ):
        for row, person, found in zip(rows[::4], people[::4], votes[::4], strict=True):
            sender, given = drafts[row][0], set(drafts[row][1]) - {person}
            wanted = literal_votes(earlier, sender, given, person, 9, 5)
            np.testing.assert_allclose(found[STORED], wanted, atol=0.003)
            wanted = literal_votes(later[: messages.known[row]], sender, given, person, 7)
            np.testing.assert_allclose(found[LIVE], wanted, atol=0.003)


def literal_co_recipient(messages, given, person):
    """``messages`` are (participants, weight), oldest first."""
    mailboxes = {one: [message for message in messages if one in message[0]] for one in given}
    with_mail = sorted((len(mailbox), one) for one, mailbox in mailboxes.items() if mailbox)
    shares = []
    for one in (one for _, one in with_mail[: voting.ASKED] if one != person):
        latest = mailboxes[one][::-1][: voting.LATEST]
        weights = [(weight / age**0.5) ** 0.5 for age, (_, weight) in enumerate(latest, 1)]
        is_on = [person in c and len(c) <= voting.MOST_PARTICIPANTS for c, _ in latest]
        shares.append(np.dot(weights, is_on) / (sum(weights) + 0.3))
    return np.mean(shares) if shares else 0


@pytest.mark.parametrize("seed", range(3))
def test_co_recipients_are_those_of_a_loop_over_the_recipients_mail(seed, monkeypatch):
    for name, size in {
        "ASKED": 2,
        "LATEST": 6,
        "MOST_PARTICIPANTS": 4,
        "_DRAFTS_AT_ONCE": 7,
    }.items():
        monkeypatch.setattr(voting, name, size)
    rng, mail = np.random.default_rng(seed), threaded(130, seed)
    stored = replace(mail.take(np.arange(100)), weights=rng.uniform(0.1, 3, 100))
    drafts = [*lists(mail.take(np.arange(100, 130))), (0, []), (0, [PEOPLE + 1])]
    messages = [({s, *to}, w) for (s, to), w in zip(lists(stored), stored.weights, strict=True)]
    rows, people = np.indices((len(drafts), PEOPLE + 2)).reshape(2, -1)
    pairs = zip(rows.tolist(), people.tolist(), strict=True)
    literal = [literal_co_recipient(messages, drafts[row][1], person) for row, person in pairs]
    found = voting.shares_of(History(stored), Block.from_lists(drafts), rows, people)
    np.testing.assert_allclose(found, literal, atol=0.001)


def test_a_sender_without_mail_is_told_who_goes_with_the_recipients(monkeypatch):
    ranker, later = office().ranker, office().later.block
    chosen = later.take(np.flatnonzero(later.sizes >= 3)[:600])
    last = chosen.starts[1:] - 1
    given = np.delete(chosen.recipients, last)
    drafts = Drafts.frozen(Block.from_sizes(np.full(600, PEOPLE), chosen.sizes - 1, given))
    found, hidden = ranker.suggest(drafts, 3), chosen.recipients[last].repeat(3)
    is_right = found.people == hidden
    assert found.is_co_recipient[is_right].all()
    monkeypatch.setattr("tmmsb_spark.recipients.ranker._THIN", 0)
    assert is_right.sum() > 2 * (ranker.suggest(drafts, 3).people == hidden).sum()


def test_an_answer_does_not_depend_on_the_other_drafts():
    found = office()
    together = found.ranker.score(found.later)
    suggested = found.ranker.suggest(found.later.take(np.arange(600)), 3).people.reshape(-1, 3)
    for row in range(0, 600, 23):
        alone = found.later.take(np.array([row]))
        surprise = found.ranker.score(alone).surprise[0]
        assert surprise == pytest.approx(together.surprise[row], abs=1e-4)
        assert found.ranker.suggest(alone, 3).people.tolist() == suggested[row].tolist()


def test_candidates_find_what_scoring_everyone_would():
    ranker, drafts = office().ranker, office().later.take(np.arange(500, 700))
    drafts = drafts.take(drafts.by_sender())
    block = drafts.block
    rows, people = not_on(block, arrays.pair_keys(*np.indices((200, PEOPLE)).reshape(2, -1)))
    votes = ranker.votes(drafts, rows, people)
    features = ranker.features(block, rows, people, votes)
    best = people[arrays.largest(rows, np.exp(ranker.log_odds(features)), 1)]
    found = ranker.suggest(drafts, 10)
    assert (found.people[::10] == best).mean() > 0.95
    assert np.all(found.chances.reshape(-1, 10).sum(axis=1) <= 1)


@pytest.mark.parametrize(
    "live, recipients, words",
    [
        ([], [61], "new to the model"),
        ([(0, [61, 62]), (0, [63])] * 20, [61, 62, 63], "with any of the other recipients"),
        ([(0, [61, 62, 63, 64])] + [(0, [61, 62])] * 40, [61, 62, 63], "was left off"),
        ([(61, [0, 62, 63, 64, 65])] + [(0, [66])] * 99, [62], "has not written to them"),
        ([(0, [61, 62, 63, 64, 65])] + [(0, [66])] * 99, [62], "a message of their own"),
    ],
)
def test_a_reason_is_true_of_the_least_expected_recipient(live, recipients, words, monkeypatch):
    monkeypatch.setattr("tmmsb_spark.recipients.votes._UNUSUAL", 0)
    block, history = Block.from_lists([(0, recipients)]), History(Block.from_lists(live))
    found = office().ranker.score(Drafts(block, history, np.r_[len(live)]))
    assert found.least_expected[0] == recipients[-1] and words in ALARM_REASONS[found.reasons[0]]
