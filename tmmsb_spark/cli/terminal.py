"""What a job shows: progress on standard error, and tables for its summary."""

import io
import logging
import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

from tmmsb_spark.storage.cluster import active_context

SILENT_SECONDS = 10.0  # after which a step says that it is still at work
_DESCRIPTION = "spark.job.description"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: str) -> str:
    """Spell out control characters, so that an address cannot steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = ()) -> str:
    """Aligned columns: to the right, except for those whose index is in ``left``."""
    cells = [[str(cell).replace("\n", "\\n") for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[i]) if i in left else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in cells
    )


class JavaStream(io.TextIOBase):
    """Text for a PrintStream of the JVM, or for ``fallback`` once the JVM is gone."""

    def __init__(self, stream: Any, fallback: TextIO) -> None:
        self.stream, self.fallback = stream, fallback

    def write(self, text: str) -> int:
        try:
            content = text.encode(errors="backslashreplace")
            self.stream.write(content, 0, len(content))
        except Exception:  # Py4J's errors, or its socket's
            self.fallback.write(text)
        return len(text)


class _Progress(logging.Handler):
    """One line a record; on a terminal, records with ``extra={"step": (i, n)}`` move a bar.

    Even when ``quiet``, each record names the Spark jobs that follow it in Spark's UI.
    """

    def __init__(self, job: str, quiet: bool) -> None:
        super().__init__(logging.INFO)
        self.job, self.quiet = job, quiet
        self.bar: tqdm | None = None
        self.phase, self.began = "Starting", time.monotonic()
        self.last_shown, self.has_ended = self.began, threading.Event()

    def fill_silences(self) -> None:
        """Until the job ends. Runs in a thread of its own."""
        while not self.has_ended.wait(self.last_shown + SILENT_SECONDS - time.monotonic()):
            now = time.monotonic()
            if now >= self.last_shown + SILENT_SECONDS:
                self.last_shown = now
                line = f"  {self.phase}: {now - self.began:.0f} s so far{_tasks_done()}"
                tqdm.write(f"{line}\n", sys.stderr, end="")

    def emit(self, record: logging.LogRecord) -> None:
        text, step = plain(record.getMessage()).rstrip(), getattr(record, "step", None)
        if record.levelno >= logging.WARNING:
            tqdm.write(f"Warning: {text}\n", sys.stderr, end="")
            return
        # An iteration is logged when it ends.
        self.phase = f"Iteration {step[0] + 1}" if step else text
        self.began = self.last_shown = time.monotonic()
        if context := active_context():
            context.setJobDescription(f"{self.job}: {self.phase}")
        if self.quiet:
            return
        if step and sys.stderr.isatty():
            if self.bar is None:
                self.bar = tqdm(leave=False, bar_format="{bar:20} {elapsed} {desc}")
            self.bar.n, self.bar.total = step
            self.bar.set_description_str(text)
        else:
            self.close()
            print(f"{text}\n", end="", file=sys.stderr, flush=True)  # in one piece

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


def _tasks_done() -> str:
    """Of the stages that are running. Spark Connect does not tell, nor a Spark that is stopping."""
    with suppress(Exception):
        if context := active_context():
            tracker = context.statusTracker()
            stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
            done = sum(stage.numCompletedTasks for stage in stages)
            tasks = sum(stage.numTasks for stage in stages)
            return f", stage {max(s.stageId for s in stages)}, {done} of {tasks} tasks done"
    return ""


@contextmanager
def progress(job: str, quiet: bool) -> Iterator[None]:
    """Show the package's log. A notebook gets its own level and job description back."""
    logger, handler = logging.getLogger("tmmsb_spark"), _Progress(job, quiet)
    with ExitStack() as stack:
        if context := active_context():
            stack.callback(context.setJobDescription, context.getLocalProperty(_DESCRIPTION))
        stack.callback(handler.close)
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        if not quiet:
            threading.Thread(target=handler.fill_silences, daemon=True).start()
            stack.callback(handler.has_ended.set)
        yield
