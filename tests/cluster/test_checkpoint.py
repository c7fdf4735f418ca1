import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tmmsb_spark
from tests.samples import as_frame, as_rows, simulated
from tests.storage.stores import ObjectStore
from tmmsb_spark.engine.checkpoint import Checkpoint, fingerprint
from tmmsb_spark.engine.packed_log import pack
from tmmsb_spark.inference.em import Backend, InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.search import best_restarts, run_to_end, search
from tmmsb_spark.storage.files import Location
from tmmsb_spark.version import source_digest

OPTIONS, ITERATIONS = FitOptions(tol=0, max_iter=20), 20


class Killed(Exception):
    pass


class Mortal(Backend):
    """A backend that counts its iterations, and dies after ``life`` of them."""

    def __init__(self, life=np.inf):
        self.backend, self.life, self.iterations = InMemory.of(simulated()[1], 40), life, 0
        self.activity = self.backend.activity
        self.gather_pairs, self.on_edges = self.backend.gather_pairs, self.backend.on_edges

    def advance(self, *arguments):
        for runs in self.backend.advance(*arguments):
            if self.iterations == self.life:
                raise Killed
            self.iterations += 1
            yield runs


def fit(backend, folder, seed=0):
    saved, options = Checkpoint(folder, f"{seed:032x}"), replace(OPTIONS, seed=seed)
    runs = [run] if (run := saved.read()) else best_restarts(backend, [3], options)
    with suppress(Killed):
        return run_to_end(backend, runs, options, saved.keep)[0]


def assert_uninterrupted(run, seed=0):
    (expected,) = search(Mortal(), [3], replace(OPTIONS, seed=seed))
    assert run.history == expected.history
    np.testing.assert_array_equal(run.state.people.membership, expected.state.people.membership)


@pytest.fixture
def folder(tmp_path):
    return Location.of(tmp_path / "checkpoint")


@pytest.mark.parametrize("life", [0, 1, 11, 12, 19])
@pytest.mark.parametrize("on_a_store", [False, True])
def test_a_killed_search_resumes_to_the_same_result(folder, monkeypatch, life, on_a_store):
    monkeypatch.setattr("tmmsb_spark.engine.checkpoint._WRITING_SHARE", np.inf)
    folder, second = ObjectStore().location("checkpoint") if on_a_store else folder, Mortal()
    assert fit(Mortal(life), folder) is None
    assert_uninterrupted(fit(second, folder))
    assert second.iterations == ITERATIONS - life


def test_the_first_iteration_is_kept_however_slow_writing_is(folder, monkeypatch):
    monkeypatch.setattr("tmmsb_spark.engine.checkpoint._WRITING_SHARE", 1e-12)
    fit(Mortal(1), folder)
    resumed = Mortal()
    assert_uninterrupted(fit(resumed, folder))
    assert resumed.iterations == ITERATIONS - 1


def test_another_fits_checkpoint_is_reported_and_neither_used_nor_harmed(folder, caplog):
    fit(Mortal(15), folder)
    other, resumed = Mortal(), Mortal()
    assert_uninterrupted(fit(other, folder, seed=1), seed=1)
    assert (
        other.iterations == ITERATIONS
        and "from other data, options or code; not used" in caplog.text
    )
    assert_uninterrupted(fit(resumed, folder))
    assert resumed.iterations < ITERATIONS


def test_a_damaged_checkpoint_is_reported_and_not_used(folder, caplog):
    fit(Mortal(15), folder)
    for file in folder.children():
        file.write_bytes(file.read_bytes()[:200])
    assert_uninterrupted(fit(Mortal(), folder))
    assert "is damaged; not used" in caplog.text


def test_jobs_that_share_a_folder_do_not_disturb_each_other(folder):
    seeds = [0, 0, 1]
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(fit, Mortal(), folder, seed) for seed in seeds]
        while not all(job.done() for job in jobs):
            with suppress(OSError):
                folder.delete()  # as each does when it ends
    for job, seed in zip(jobs, seeds, strict=True):
        assert_uninterrupted(job.result(), seed)


def test_the_fingerprint_follows_the_messages_options_and_code_but_not_the_order(
    spark, monkeypatch
):
    rows = as_rows(simulated()[1])
    with pack(as_frame(spark, rows)) as log:
        first, reseeded = fingerprint(log, OPTIONS), fingerprint(log, replace(OPTIONS, seed=1))
    with pack(as_frame(spark, rows[::-1]), 2) as log:
        assert fingerprint(log, OPTIONS) == first != reseeded
        with monkeypatch.context() as edited:
            edited.setattr("tmmsb_spark.engine.checkpoint.source_digest", lambda: "other code")
            assert fingerprint(log, OPTIONS) != first
    with pack(as_frame(spark, [*rows[1:], rows[1]])) as log:
        assert fingerprint(log, OPTIONS) != first


def test_the_source_digest_is_the_same_from_a_zip_and_follows_an_edit_of_the_maths(tmp_path):
    def digest_of_zip():
        zipped = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "source")
        code = f"import sys; sys.path.insert(0, {zipped!r}); import tmmsb_spark.version as v; "
        code += f"assert v.__file__.startswith({zipped!r}); print(v.source_digest())"
        return subprocess.check_output([sys.executable, "-c", code], text=True).strip()

    source, compiled = Path(tmmsb_spark.__file__).parent, shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(source, tmp_path / "source" / "tmmsb_spark", ignore=compiled)
    assert digest_of_zip() == source_digest()
    with open(copy / "inference" / "variants" / "paper.py", "a") as file:
        file.write("MAX_PROBABILITY = 0.5\n")
    assert digest_of_zip() != source_digest()
