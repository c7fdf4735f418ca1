"""Pick the job, run it, and turn its outcome into an exit code.

A job is a module of this package with ``add_arguments(parser)`` and ``run(args)``, which returns
the summary for standard output. Only the chosen job is imported, so that a job without Spark
starts quickly. docs/cluster.md lists the exit codes.
"""

import argparse
import importlib
import os
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from tmmsb_spark.cli.options import JobParser, add_common_arguments
from tmmsb_spark.cli.session import exit_code_kept, real_stderr, spark_on_demand
from tmmsb_spark.cli.terminal import plain, progress
from tmmsb_spark.errors import InputError, input_error_in, transient_cause
from tmmsb_spark.storage.cluster import active_context
from tmmsb_spark.version import __version__

JOBS = {
    "demo": "Simulate an organisation, fit it and write its report.",
    "ingest": "Read mail logs and write clean messages as Parquet.",
    "fit": "Find K groups in mail logs and write a model folder.",
    "select-k": "Fit several numbers of groups and keep the best.",
    "report": "Find the groups in mail logs, or take a model's, and write one HTML page.",
    "export": "Write the people and their mail for Gephi, NetworkX or a spreadsheet.",
    "evaluate": "Measure a model on later messages and against known labels.",
    "compare": "Compare the model with other methods on a held-out split.",
    "recommend": "Suggest recipients for drafts.",
    "score": "Say how surprising each message is, and its least expected recipient.",
    "track": "Fit one model a time window and find who moved between groups.",
    "nightly": "Take in one day of mail, score it and update the model, safely on a schedule.",
    "simulate": "Draw messages from the model, with the true model beside them.",
    "package": "Write this package as a zip for spark-submit --py-files.",
}
_WITHOUT_SPARK = ("export", "package")
_CANCELLING_SECONDS = 5


def job_parser(job: str) -> JobParser:
    module = importlib.import_module(f"tmmsb_spark.cli.{job.replace('-', '_')}")
    parser = JobParser(prog=f"tmmsb {job}", description=JOBS[job])
    module.add_arguments(parser)
    add_common_arguments(parser, uses_spark=job not in _WITHOUT_SPARK)
    parser.shorten_usage()
    parser.set_defaults(job=job, run=module.run)
    return parser


def run(job: str | None = None) -> None:
    """The entry point of the ``tmmsb`` command, and of the script in jobs/ for ``job``.

    It exits only on failure: Databricks takes even ``sys.exit(0)`` for one, and it ignores what
    an entry point returns.
    """
    if code := main(None if job is None else [job, *sys.argv[1:]]):
        sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    job, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if job in ("-h", "--help", "--version"):
        print(f"tmmsb-spark {__version__}" if job == "--version" else _overview())
        return 0
    verbose = False
    with real_stderr():
        try:
            with exit_code_kept():
                args = _arguments(job, rest)
            verbose = args.verbose
            with (
                _interrupted_by_sigterm(),
                progress(f"tmmsb {job}", args.quiet),
                spark_on_demand(args, rest),
            ):
                summary = args.run(args)
        except KeyboardInterrupt:
            print("tmmsb: interrupted.", file=sys.stderr)
            return 1
        except Exception as error:
            if verbose:
                traceback.print_exception(error)
            code, explanation = _explained(error, verbose)
            print(plain(f"tmmsb: {explanation}"), file=sys.stderr)
            return code
    try:
        print(plain(summary), flush=True)
    except BrokenPipeError:  # as after '| head'; the job itself is done
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _arguments(job: str, words: Sequence[str]) -> argparse.Namespace:
    if job not in JOBS:
        raise InputError(f"there is no job {job!r}. Choose from: {', '.join(JOBS)}.")
    return job_parser(job).parse_with_config(words)


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """SIGTERM ends the job as Ctrl-C does, so that it removes its temporary files and locks."""
    if threading.current_thread() is not threading.main_thread():  # where alone signals arrive
        yield
        return

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut that short
        # This thread's connection to the JVM may be in the middle of a call.
        cancelling = threading.Thread(target=_cancel_tasks, daemon=True)
        cancelling.start()
        cancelling.join(_CANCELLING_SECONDS)
        raise KeyboardInterrupt

    earlier = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    except Exception:
        if signal.getsignal(signal.SIGTERM) == signal.SIG_IGN:  # the cancelled tasks' error
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _cancel_tasks() -> None:
    """Or they would go on writing to the folders that are about to be removed."""
    if context := active_context():
        with suppress(Exception):  # the JVM may have had the signal too
            context.cancelAllJobs()
            while context.statusTracker().getActiveJobsIds():
                time.sleep(0.05)


def _explained(error: Exception, verbose: bool) -> tuple[int, str]:
    """The exit code, which is 2 only if running the same command again cannot help, and why."""
    if transient := transient_cause(error):
        # The only sockets of this process lead to Spark. Hadoop's errors are StorageErrors.
        is_spark = isinstance(transient, ConnectionError)
        what = "Spark stopped, perhaps killed for memory" if is_spark else "the storage failed"
        return 1, f"{what}: {transient}\nRun the job again once this is cured."
    if input_error := input_error_in(error):
        return 2, str(input_error)
    if isinstance(error, PermissionError):
        return 2, f"{error}. Check its permissions."
    advice = "" if verbose else "\nRun again with --verbose for the traceback and Spark's log."
    return 1, f"failed with {_root_cause(error)}{advice}"


def _root_cause(error: Exception) -> str:
    """Spark wraps a cause in a traceback, Java's or a worker's. The last one named says most."""
    text = str(error).strip()
    named = re.findall(r"^\s*(?:Caused by: |: )?([\w.$]+(?:Error|Exception)\b:.*)", text, re.M)
    # Java prints a worker's traceback again under its own wrapper.
    named = [line for line in named if not line.endswith("(most recent call last):")]
    first_line = text.partition("\n")[0]
    return named[-1] if named else f"{type(error).__name__}: {first_line}"


def _overview() -> str:
    jobs = "\n".join(f"  {job:<10} {summary}" for job, summary in JOBS.items())
    return (
        "usage: tmmsb JOB [options]\n\n"
        "Find the groups that people act in, from who wrote to whom.\n\n"
        f"jobs:\n{jobs}\n\n"
        "'tmmsb JOB --help' lists a job's options. Start with 'tmmsb demo --output demo'."
    )
