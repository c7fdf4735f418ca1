import os
import subprocess
import sys

import pytest

from tests.recipients.office import office
from tests.samples import address


@pytest.mark.slow
def test_a_job_whose_reader_has_gone_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    job = ["recommend", "--model", office().path, "--sender", address(0)]
    command = [sys.executable, "-m", "tmmsb_spark", *job]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")
