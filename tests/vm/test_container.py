import asyncio

from tests.integration.test_operations import ROOT

# An emulated processor cannot keep up with the others.
CHOSEN = "tests/integration/test_traffic.py", "-k", "not 20_mb and not 10_mbit"


async def test_the_integration_tests_run_under_podman():
    command = ROOT / "scripts/test", "--container", "-q", *CHOSEN
    process = await asyncio.create_subprocess_exec(*command)
    assert await process.wait() == 0
