"""The recipient tasks of ``evaluate`` on Spark, with frozen and with live history."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.parts import Rows
from tmmsb_spark.evaluation.recipient_measures import RecipientTasks, Results, means
from tmmsb_spark.inference.block import NEW, scramble
from tmmsb_spark.recipients.answers import Questions
from tmmsb_spark.recipients.batch import Source
from tmmsb_spark.recipients.groups import GroupChances
from tmmsb_spark.recipients.history import Drafts
from tmmsb_spark.recipients.tables import read_ranker
from tmmsb_spark.recipients.training.digest import sorted_within
from tmmsb_spark.storage.model_folder import StoredModel

# Ranks are among all people, so the sample shrinks as the model grows.
_FEWEST_SAMPLED, _MOST_SAMPLED = 100, 10_000
_SAMPLE_PAIRS = 100_000_000
_SENDER_ONLY_SAMPLE = 5_000
_ALARM_SAMPLE = 50_000


class _Drawn(NamedTuple):
    """A shard's messages. A sample is those with the lowest ``bits``."""

    messages: Drafts
    bits: np.ndarray
    is_known: np.ndarray  # whether the model knows everyone on the message
    is_opening: np.ndarray


def recipient_tasks(
    messages: Rows,
    model: StoredModel,
    seed: int,
    most: int | None = None,
    most_alarms: int = _ALARM_SAMPLE,
    is_marked: bool = False,
) -> dict[str, Any]:
    """``result[task][method][measure]``, and ``result["false_alarms"][history][kind][level]``.

    The tasks use the cleaned messages whose people are all known: ``messages`` counts those, and
    ``sampled`` the ones used, about ``most`` at most. All messages serve as live history. Unless
    the log ``is_marked`` with its replies, times and participants tell which open a thread.
    """
    source, people = Source(messages, model, None), len(model.people)
    most = most or int(np.clip(_SAMPLE_PAIRS // people, _FEWEST_SAMPLED, _MOST_SAMPLED))
    if source.sample is None:
        return {"messages": 0, "sampled": 0, "has_ranker": model.has_ranker, **means([])}

    def survey(shards: Iterator[_Drawn]) -> Iterator[tuple]:
        for drafts, bits, is_known, _ in shards:
            lowest = np.flatnonzero(is_known)[np.argsort(bits[is_known])[:most]]
            of_any = np.sort(bits)[:most_alarms]
            yield is_known.sum(), bits[lowest], drafts.block.senders[lowest], of_any

    def measure(shards: Iterator[_Drawn]) -> Iterator[Results]:
        for drafts, bits, is_known, is_opening in shards:
            rows = np.flatnonzero(bits <= alarm_bar)
            alarms = tasks.value.false_alarms(drafts.take(rows), is_known[rows])
            rows = np.flatnonzero(is_known & (bits <= task_bar))
            yield alarms | tasks.value.run(drafts.take(rows), bits[rows], is_opening[rows])

    questions = source.questions(source.sample)
    drawn = questions.map(lambda own: (_drawn(each, seed, is_marked) for each in own))
    with drawn.persisted() as shards:
        counts, known_bits, senders, any_bits = zip(*shards.map(survey).collect(), strict=True)
        task_bar, alarm_bar = _bar(known_bits, most), _bar(any_bits, most_alarms)
        sampled = np.concatenate(senders)[np.concatenate(known_bits) <= task_bar]
        past = model.pair_matrix(lambda senders, _: np.isin(senders, sampled))
        groups, ranker = GroupChances.of(model.parameters), read_ranker(model)
        share = _SENDER_ONLY_SAMPLE / max(1, len(sampled))
        with broadcast(source.spark, RecipientTasks(groups, ranker, past, share)) as tasks:
            results = shards.map(measure).collect()
    found = means(results, has_stored_mail=len(ranker.history.messages) > 0)
    found["has_ranker"], found["openings_are_marked"] = model.has_ranker, is_marked
    return {"messages": int(sum(counts)), "sampled": len(sampled), **found}


def _drawn(questions: Questions, seed: int, is_marked: bool) -> _Drawn:
    mail, salt = questions.mail, scramble(np.array([seed % 2**63]))
    bits = scramble(mail.keys + scramble(mail.times.view(np.uint64)) + salt)
    # Copies of a message, which all lack a time perhaps, get draws of their own.
    order = np.argsort(bits)
    bits[order] += (np.arange(len(bits)) - bits[order].searchsorted(bits[order])).astype("u8")
    rows = np.flatnonzero(mail.is_message)
    messages = replace(questions.drafts, block=sorted_within(mail.block)).take(rows)
    is_known = mail.unknown_people == 0
    is_opening = mail.block.all_marks == NEW if is_marked else questions.open_threads()
    return _Drawn(messages, scramble(bits)[rows], is_known[rows], is_opening[rows])


def _bar(bits: tuple[np.ndarray, ...], most: int) -> np.uint64:
    """The highest of the ``most`` lowest."""
    return np.sort(np.concatenate(bits))[:most].max(initial=0)
