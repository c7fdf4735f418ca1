"""Run a whole process, and record its time, its progress lines and its peak memory."""

import contextlib
import math
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import psutil


@dataclass
class Measured:
    seconds: float = 0.0
    was_stopped: bool = False
    lines: list[tuple[float, str]] = field(default_factory=list)  # standard error, timed
    # Peak resident GiB of the driver's Python, of the JVM, and of all Python workers together.
    memory: dict[str, float] = field(
        default_factory=lambda: {"driver": 0.0, "jvm": 0.0, "workers": 0.0}
    )

    def times_of(self, prefix: str) -> list[float]:
        return [when for when, line in self.lines if line.startswith(prefix)]

    @property
    def phases(self) -> str:
        """The seconds after each kind of progress line, where that is one or more."""
        steps = [(when, line) for when, line in self.lines if re.match("(?!Warning)[A-Z]", line)]
        seconds: Counter[str] = Counter()
        for (began, line), (ended, _) in pairwise([(0, "Start"), *steps, (self.seconds, "")]):
            seconds[re.sub(r"\s*[\d:].*", "", line)[:40] or "Steps"] += ended - began
        return "; ".join(f"{name} {took:.1f}" for name, took in seconds.items() if took >= 1)

    @property
    def longest_silence(self) -> float:
        times = [0, *(when for when, _ in self.lines), self.seconds]
        return max(later - earlier for earlier, later in pairwise(times))

    def __str__(self) -> str:
        memory = ", ".join(f"{name} {size:.2f}" for name, size in self.memory.items())
        return f"{'stopped at ' * self.was_stopped}{self.seconds:.1f} s; peak GiB: {memory}"


def run_python(
    *arguments: object, most_seconds: float = math.inf, folder: Path | None = None
) -> Measured:
    """With the package of the checkout in ``folder``, if one is given."""
    command = [sys.executable, *map(str, arguments)]
    place = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}} if folder else {}
    measured, began = Measured(), time.perf_counter()
    with tempfile.TemporaryFile() as out:
        process = psutil.Popen(command, stdout=out, stderr=subprocess.PIPE, text=True, **place)

        def listen() -> None:
            for line in process.stderr:
                measured.lines.append((time.perf_counter() - began, line.rstrip()))

        listener = threading.Thread(target=listen)
        listener.start()
        while process.poll() is None:
            _sample_memory(process, measured.memory)
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.25)
            if time.perf_counter() - began > most_seconds:
                measured.was_stopped = True
                _kill(process)
        measured.seconds = time.perf_counter() - began
        listener.join()
    if process.returncode and not measured.was_stopped:
        last_lines = "\n".join(line for _, line in measured.lines[-20:])
        raise SystemExit(f"{' '.join(command)} failed:\n{last_lines}")
    return measured


def run_module(module: str, *arguments: object, **options: object) -> Measured:
    return run_python("-m", module, *arguments, **options)


def run_job(*arguments: object) -> Measured:
    return run_module("tmmsb_spark", *arguments)


def _kill(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            member.kill()


def _sample_memory(driver: psutil.Process, peaks: dict[str, float]) -> None:
    now = dict.fromkeys(peaks, 0.0)
    with contextlib.suppress(psutil.NoSuchProcess):
        now["driver"] = driver.memory_info().rss
        for child in driver.children(recursive=True):
            if child.name() != "java":
                now["workers"] += child.memory_info().rss
            else:  # a JVM that is starting a process shows twice
                now["jvm"] = max(now["jvm"], child.memory_info().rss)
    for name, size in now.items():
        peaks[name] = max(peaks[name], size / 2**30)
