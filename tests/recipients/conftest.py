import pytest

from tests.recipients.office import office


@pytest.fixture(scope="session", autouse=True)
def office_before_any_patch():
    """It is cached, and some tests shorten the windows that it would be trained on."""
    office()
