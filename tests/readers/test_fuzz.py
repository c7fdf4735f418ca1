from collections import Counter
from itertools import islice

import pytest

from benchmarks import fuzz


@pytest.mark.slow
def test_damaged_logs_give_messages_or_a_clear_error(write):
    outcomes = Counter(fuzz.outcome(write("log", data)) for data in islice(fuzz.inputs(0), 300))
    assert outcomes["messages"] > 50 and outcomes["a clear error"] > 10
