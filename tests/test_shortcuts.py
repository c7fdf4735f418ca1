import pytest

from benchmarks.shortcuts import SHORTCUTS, Jobs, cut_out


@pytest.mark.parametrize("name", SHORTCUTS)
def test_the_benchmark_can_still_cut_out_each_shortcut(name):
    shortcut = SHORTCUTS[name]
    assert hasattr(Jobs, shortcut.job)
    compile(cut_out(shortcut), shortcut.file, "exec")
