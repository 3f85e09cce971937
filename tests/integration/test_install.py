"""A wheel, and an install from a git URL, each run the demonstration outside the checkout."""

import shutil
import sys
from pathlib import Path

import pytest

from tests.integration.mesh import run

CHECKOUT = Path(__file__).parents[2]
SOURCES = ("genroutd", "topologies", "pyproject.toml", "README.md", "LICENSE", ".gitignore")
PIP = (sys.executable, "-m", "pip")


@pytest.fixture
def source(tmp_path):
    """A copy of the work tree, so that the test needs no history and sees uncommitted work."""
    copy = tmp_path / "source"
    copy.mkdir()
    for name in SOURCES:
        (shutil.copytree if (CHECKOUT / name).is_dir() else shutil.copy)(
            CHECKOUT / name, copy / name
        )
    return copy


async def as_wheel(source):
    await run(*PIP, "wheel", "--no-deps", "--wheel-dir", source.parent, source, timeout=300)
    return next(source.parent.glob("genroutd-*.whl"))


async def as_git_url(source):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
    for words in ("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Test"):
        await run(*git, *words)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
async def test_an_install_runs_the_demonstration(package, source, tmp_path, lab_name):
    venv = tmp_path / "venv"
    await run(sys.executable, "-m", "venv", "--without-pip", venv)
    install = ("--python", venv / "bin/python", "install", "--no-compile")
    await run(*PIP, *install, await package(source), timeout=600)
    shutil.rmtree(source)
    demonstration = (venv / "bin/genroutd", "lab", "demo", "--name", lab_name)
    output = (await run(*demonstration, cwd="/", timeout=180)).stdout
    assert "pairs answered" in output
    assert "100%" in output
