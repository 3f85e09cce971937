"""Advice on installing a part of genroutd that is missing."""

import importlib.util
import json
import shlex
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

from genroutd.errors import GenroutdError

DEBIAN_HOME = Path("/usr/lib/genroutd")


def require(module: str, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise GenroutdError(f"{purpose} needs {module}; {advice(extra)}")


def advice(extra: str) -> str:
    """Return a command that suits this installation. No index has genroutd under its name."""
    suffix = f"[{extra}]"
    if Path(__file__).is_relative_to(DEBIAN_HOME):
        return f"the package lacks it, so run `scripts/setup {extra}` in a clone, and use its .venv"
    python = shlex.quote(sys.executable)
    if importlib.util.find_spec("pip"):
        install = f"{python} -m pip install"
    elif (Path(sys.prefix) / "pipx_metadata.json").exists():
        install = f"pipx runpip {shlex.quote(Path(sys.prefix).name)} install"
    else:
        install = f"uv pip install --python {python}"
    if words := _source(suffix):
        return f"run: {install} {shlex.join(words)}"
    return f"in a clone, run: {install} {shlex.quote('.' + suffix)}"


def _source(suffix: str) -> list[str]:
    """Return pip's arguments for the place that this copy came from, as PEP 610 records it."""
    from importlib import metadata

    try:
        origin = json.loads(metadata.distribution("genroutd").read_text("direct_url.json") or "")
        url = urlsplit(origin["url"])
        if git := origin.get("vcs_info"):
            return [f"genroutd{suffix} @ {git['vcs']}+{origin['url']}@{git['commit_id']}"]
    except (metadata.PackageNotFoundError, ValueError, KeyError):
        return []
    if url.scheme != "file":
        return [f"genroutd{suffix} @ {origin['url']}"]
    path, editable = Path(unquote(url.path)), origin.get("dir_info", {}).get("editable", False)
    return [*["-e"] * editable, f"{path}{suffix}"] if path.exists() else []
