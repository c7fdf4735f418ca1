import subprocess
import sys

import pytest

from tmmsb_spark.people.domains import organisation_of


@pytest.mark.parametrize(
    "registered",
    [
        *("acme.com", "acme.co.uk", "acme.ltd.uk", "mbie.govt.nz", "acme.k12.ca.us"),
        *("acme.uk.com", "acme.onmicrosoft.com", "acme.local", "acme.example"),
    ],
)
def test_a_domain_belongs_to_whoever_registered_it(registered):
    assert organisation_of(registered) == organisation_of(f"eu.mail.{registered}") == registered


@pytest.mark.parametrize("domain", ["", "localhost", "nhs.uk"])
def test_a_domain_with_no_registered_part_stands_for_itself(domain):
    assert organisation_of(domain) == domain


def test_the_suffix_list_needs_no_network_no_cache_and_no_executor():
    script = """
import sys
from tmmsb_spark.inference import staff
assert "tldextract" not in sys.modules
import tldextract
def refuse(event, arguments):
    assert event not in ("socket.getaddrinfo", "socket.connect", "os.mkdir"), event
sys.addaudithook(refuse)
assert staff.organisation_of("a.acme.ltd.uk") == "acme.ltd.uk"
"""
    subprocess.run([sys.executable, "-B", "-c", script], check=True)
