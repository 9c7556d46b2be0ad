"""What the tests of each release's files share."""

import json

import pytest
from released_models import PORTABLE, environment

SLOW = ("combustor", "tsunami", "jax")


class Release:
    """The fingerprints that are `saved` in a release's folder, and marks for the tests that need them."""

    def __init__(self, folder):
        self.saved = json.loads((folder / "fingerprints.json").read_text())
        different = [name for name, own in environment().items() if own != self.saved["environment"][name]]
        self.same_environment = pytest.mark.skipif(
            bool(different), reason=f"these fingerprints depend on what differs here: {', '.join(different)}"
        )

    def case(self, name):
        marks = [self.same_environment] * (name not in PORTABLE) + [pytest.mark.slow] * (name in SLOW)
        return pytest.param(name, marks=marks)
