"""What holds for every test."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

INTEGRATION = Path(__file__).parent / "integration"
# These wait longest on real timers. They start first, so that no worker is left alone with them.
SLOWEST_FILES = ("test_slow_links.py", "test_other_routers.py", "test_tutorial.py")

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile("genroutd", derandomize=True, deadline=None, database=None)
settings.load_profile("genroutd")


def pytest_collection_modifyitems(items):
    slowest = {INTEGRATION / name for name in SLOWEST_FILES}
    items.sort(key=lambda item: item.path not in slowest)


def pytest_collection_finish():
    """At its usual pace, Python's collector takes an eighth of the simulations' time."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI, a skipped integration test is a failure."""
    report = yield
    in_ci = os.environ.get("CI", "").lower() not in ("", "0", "false")
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if in_ci and skipped and item.path.is_relative_to(INTEGRATION):
        report.outcome = "failed"
        report.longrepr = f"CI must run every integration test. {report.longrepr[2]}"
    return report
