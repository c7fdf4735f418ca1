"""The split of the work, without Spark."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest

from tests.recipients.office import office
from tests.samples import address
from tmmsb_spark.recipients import history, shards
from tmmsb_spark.recipients.history import Mail
from tmmsb_spark.recipients.shards import Sample, Shards, questions_in

WINDOW = 5
SCHEMA = pa.schema(
    {
        "message_id": pa.int64(),
        "time": pa.float64(),
        "sender": pa.string(),
        "recipients": pa.list_(pa.string()),
    }
)


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(shards, "LIVE_WINDOW", WINDOW)
    monkeypatch.setattr(history, "LIVE_WINDOW", WINDOW)


def random_rows(rng, count, bulk, instants):
    """Half of the rows come from ``bulk``. Times tie often, and a few are missing."""
    people = [*map(address, range(8)), "x@example.org", "y@example.org", "z@example.org"]
    rows = []
    for i in range(count):
        sender = bulk if rng.random() < 0.5 else rng.choice(people)
        recipients = sorted(set(rng.choice(people, rng.integers(4))) - {sender})
        time = None if rng.random() < 0.05 else float(rng.integers(instants))
        rows.append(dict(zip(SCHEMA.names, (i, time, sender, recipients), strict=True)))
    return rows


def dealt(rows, recent, count, batches, learns_from_input=True):
    people = office().model.people
    tables = [
        (pa.Table.from_pylist(part[i::batches], SCHEMA), is_recent)
        for part, is_recent in ((rows, False), (recent, True))
        for i in range(batches * bool(part))
    ]
    sample = Sample.merge(Sample.of(table, people, is_recent) for table, is_recent in tables)
    plan, pieces = Shards(sample, office().model.parameters.groups, count), defaultdict(list)
    for table, is_recent in tables:
        mail, ids = Mail.of(table, people), table.select(["message_id"])
        for shard, piece in plan.split(mail, ids, is_recent, learns_from_input):
            pieces[shard].append(piece)
    return list(pieces.values())


def seen_windows(all_pieces):
    """By message id: the end of its sender's mailbox, as (writer, recipients)."""
    found = {}
    for pieces in all_pieces:
        for questions in questions_in(pieces):
            names = [*office().model.people.to_pylist(), *questions.mail.newcomers.to_pylist()]
            drafts, live = questions.drafts, questions.drafts.live.messages
            for row, key in enumerate(questions.carried["message_id"].to_pylist()):
                mailbox = drafts.live.rows[slice(*drafts.live.bounds(drafts.block.senders[row]))]
                assert key not in found
                found[key] = [
                    (names[live.senders[i]], [names[p] for p in live.take(np.r_[i]).recipients])
                    for i in mailbox[mailbox < drafts.known[row]][-WINDOW:]
                ]
    return found


@pytest.mark.parametrize("learns_from_input", [True, False])
@pytest.mark.parametrize("bulk, instants", [(address(1), 200), ("x@example.org", 6)])
def test_any_split_shows_a_draft_exactly_the_earlier_mail(bulk, instants, learns_from_input):
    rng = np.random.default_rng(instants)
    rows = random_rows(rng, 300, bulk, instants)
    recent = random_rows(rng, 150, bulk, instants) + rows[:40]

    def key(row):
        return Mail.of(pa.Table.from_pylist([row], SCHEMA), office().model.people).keys[0]

    def in_order(history):
        timed = {(np.inf if r["time"] is None else r["time"], key(r)): r for r in history}
        return [(instant[0], timed[instant]) for instant in sorted(timed)]

    of_recent, of_both, wanted = in_order(recent), in_order(recent + rows), {}
    for row in rows:
        is_timed = row["time"] is not None
        wanted[row["message_id"]] = [
            (other["sender"], other["recipients"])
            for time, other in (of_both if is_timed and learns_from_input else of_recent)
            if other["recipients"]
            and row["sender"] in [other["sender"], *other["recipients"]]
            and (not is_timed or time < row["time"])
        ][-WINDOW:]
    for count, batches in (1, 1), (3, 2), (25, 4):
        pieces = dealt(rows, recent, count, batches, learns_from_input)
        assert seen_windows(pieces) == wanted


@pytest.mark.parametrize("times", [range(4000), [7] * 4000, [None] * 4000])
def test_a_bulk_mailer_fills_no_shard(times):
    rows = [
        dict(zip(SCHEMA.names, (i, time, "news@example.org", [address(i % 50)]), strict=True))
        for i, time in enumerate(times)
    ]
    sizes = [sum(piece.is_asked.sum() for piece in pieces) for pieces in dealt(rows, [], 10, 2)]
    held = [sum(len(piece.mail) for piece in pieces) for pieces in dealt(rows, [], 10, 2)]
    assert sum(sizes) == 4000 and max(sizes) < 600
    assert sorted(held)[-2] < 600  # one shard holds the readers' side, at a twentieth of the cost
