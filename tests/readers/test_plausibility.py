import pyarrow as pa
import pytest

from tmmsb_spark.workflows import ingest
from tmmsb_spark.workflows.ingest import PEOPLE, Checks, examine

MAIL = [(f"p{i % 10}", [f"p{(i + 1 + i // 10 % 9) % 10}"]) for i in range(100)]


def doubts(mail):
    rows = [{"sender": sender, "recipients": to} for sender, to in mail]
    return Checks.on_driver(pa.Table.from_pylist(rows, PEOPLE), is_whole=True)


@pytest.mark.parametrize("mail", [MAIL, []])
def test_ordinary_mail_raises_no_doubt(mail):
    assert doubts(mail).lines() == []


@pytest.mark.parametrize(
    ("messages", "warnings"),
    [
        ([(f"p{i}", [f"p{i + 1}"]) for i in range(30)], ["appear once"]),
        ([(f"Name {s}", to) for s, to in MAIL], ["hardly overlap"]),
        (
            [(str(1717402200 + i), to) for i, (_, to) in enumerate(MAIL)],
            ["senders look like times", "appear once", "hardly overlap"],
        ),
        ([("a", ["2024-06-03 08:10"])], ["recipients look like times"]),
    ],
)
def test_signs_of_a_misread(messages, warnings):
    found = doubts(messages)
    assert not found.robots
    assert all(part in text for part, text in zip(warnings, found.warnings, strict=True))


def test_robots_are_named_with_their_flag():
    mail = [(sender, [*to, "archive@x"]) for sender, to in MAIL + [("Bot, The", ["p1"])] * 40]
    flags = [robot["flag"] for robot in doubts(mail).counts(is_hashed=False)["likely_robots"]]
    assert flags == ["--exclude archive@x", "--exclude 'Bot? The'"]


def test_a_doubt_from_the_first_messages_is_checked_on_all(spark, monkeypatch):
    monkeypatch.setattr(ingest, "SAMPLE", 180)
    mail = [("bot", ["p1"]), ("talker", ["p2"])] * 40 + MAIL + [("p1", ["talker"])] * 5
    messages = spark.createDataFrame(mail, "sender string, recipients array<string>").coalesce(1)
    assert list(doubts(mail[:180]).robots) == ["bot", "talker"]
    assert examine(messages, len(mail)).robots == {"bot": "sends a lot and hardly receives"}
