"""From drafts with their history to the rows that ``recommend`` and ``score`` write."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.inference.block import scramble
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.inference.threads import LONGEST_GAP, Threads
from tmmsb_spark.recipients.calibration import Calibration
from tmmsb_spark.recipients.history import NO_TIME, Drafts
from tmmsb_spark.recipients.mail import Mail
from tmmsb_spark.recipients.ranker import Ranker
from tmmsb_spark.recipients.reasons import ALARM_REASONS, NOTHING_UNUSUAL

_BATCH_VALUES = 500_000  # of suggestions or roles


@dataclass(frozen=True)
class Questions:
    """Rows to answer: the same rows in each field."""

    mail: Mail
    drafts: Drafts
    carried: pa.Table  # ``message_id``, where the input has it
    around: Mail | None = None  # with live history: these rows and all the mail that they draw on

    def open_threads(self) -> np.ndarray:
        """By row: whether it has a time, and its circle was not in use just before."""
        mail, around = self.mail, self.around or self.mail
        timed = around.take(np.flatnonzero(around.times != NO_TIME))
        threads = Threads.of(timed.block, timed.times, LONGEST_GAP)
        openings = threads.circles + scramble(threads.first_times.view(np.uint64))
        return np.isin(mail.block.circle_hashes() + scramble(mail.times.view(np.uint64)), openings)

    def chunks(self, size: int) -> Iterator["Questions"]:
        for first in range(0, len(self.mail), size):
            rows = np.arange(first, min(first + size, len(self.mail)))
            carried = self.carried.slice(first, size)
            yield Questions(self.mail.take(rows), self.drafts.take(rows), carried)


def suggestion_rows(
    questions: Questions, columns: list[str], people: pa.Array, ranker: Ranker, top: int
) -> Iterator[pa.RecordBatch]:
    names = pa.concat_arrays([people, questions.mail.newcomers])
    for chunk in questions.chunks(_BATCH_VALUES // top):
        found = ranker.suggest(chunk.drafts, top)
        fields = names.take(found.people), pa.array(found.chances.astype(float))
        pairs = pa.StructArray.from_arrays(fields, ["person", "score"])
        starts = found.rows.searchsorted(np.arange(len(chunk.mail) + 1))
        suggestions = pa.ListArray.from_arrays(starts, pairs)
        yield _batch(chunk, names, columns, {"suggestions": suggestions})


def score_rows(
    questions: Questions,
    columns: list[str],
    people: pa.Array,
    ranker: Ranker,
    calibration: Calibration,
    predictor: Predictor,
) -> Iterator[pa.RecordBatch]:
    names, k = pa.concat_arrays([people, questions.mail.newcomers]), ranker.groups.k
    for chunk in questions.chunks(_BATCH_VALUES // k + 1):
        is_message = chunk.mail.is_message
        messages = chunk.drafts.take(np.flatnonzero(is_message))
        scores = ranker.score(messages, calibration)
        roles, log_likelihood = predictor.predict(ranker.groups.as_known(messages.block))
        least_expected = names.take(scores.least_expected)
        texts = pa.array(ALARM_REASONS).take(scores.reasons)
        texts = pc.binary_join_element_wise(least_expected, texts, " ")
        found = {
            "role": pa.ListArray.from_arrays(k * np.arange(len(messages) + 1), roles.ravel()),
            "log_likelihood": pa.array(log_likelihood),
            "surprise": pa.array(scores.surprise),
            "least_expected": least_expected,
            "reason": pc.if_else(pa.array(scores.reasons > 0), texts, NOTHING_UNUSUAL),
        }
        places = pa.array(np.cumsum(is_message) - 1, mask=~is_message)  # null for no message
        yield _batch(chunk, names, columns, {name: found[name].take(places) for name in found})


def _batch(
    questions: Questions, names: pa.Array, columns: list[str], answers: dict[str, pa.Array]
) -> pa.RecordBatch:
    """The wanted ``columns``, from the answers and from the rows themselves."""
    mail, block = questions.mail, questions.mail.block
    is_untimed = mail.times == NO_TIME
    microseconds = np.round(np.where(is_untimed, 0, mail.times) * 1e6).astype(np.int64)
    arrays = answers | {
        "sender": names.take(pa.array(block.senders, mask=~mail.has_sender)),
        "timestamp": pa.array(microseconds, pa.timestamp("us", "UTC"), mask=is_untimed),
        "unknown_people": pa.array(mail.unknown_people),
    }
    if "recipients" in columns:
        arrays["recipients"] = pa.ListArray.from_arrays(block.starts, names.take(block.recipients))
    if "message_id" in columns:
        arrays["message_id"] = questions.carried["message_id"].combine_chunks()
    return pa.record_batch([arrays[name] for name in columns], names=columns)
