"""Tests that need a stock kernel, real systemd, or programs that no host should be given."""

import os

import pytest

from tests.integration.conftest import lab_name, up

__all__ = ["lab_name", "up"]


@pytest.fixture(autouse=True)
def in_the_guest():
    if not os.environ.get("GENROUTD_TEST_VM"):
        pytest.skip("loads kernel modules and starts containers: run scripts/test --vm")
