"""Run a whole process, and record its time, its progress lines and its peak memory."""

import contextlib
import math
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, field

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

    def __str__(self) -> str:
        memory = ", ".join(f"{name} {size:.2f}" for name, size in self.memory.items())
        return f"{self.seconds:.1f} s; peak GiB: {memory}"


def run_module(
    module: str, *arguments: object, most_seconds: float = math.inf, folder: str | None = None
) -> Measured:
    command = [sys.executable, "-m", module, *map(str, arguments)]
    measured, began = Measured(), time.perf_counter()
    with tempfile.TemporaryFile() as out:
        process = psutil.Popen(command, stdout=out, stderr=subprocess.PIPE, text=True, cwd=folder)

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
