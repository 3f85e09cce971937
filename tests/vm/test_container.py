import asyncio

from tests.integration.test_operations import ROOT


async def test_the_integration_tests_run_under_podman():
    command = ROOT / "scripts/test", "--container", "-q", "tests/integration/test_traffic.py"
    process = await asyncio.create_subprocess_exec(*command)
    assert await process.wait() == 0
