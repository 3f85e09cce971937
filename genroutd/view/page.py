"""The page as one document, which may run its own scripts and load nothing."""

import base64
import gzip
import hashlib
from importlib import resources
from typing import NamedTuple

from genroutd.view.history import History, to_json

# They share one scope, and each uses only those before it while it loads.
SCRIPTS = (
    "dom",
    "palette",
    "model",
    "ways",
    "sources",
    "camera",
    "map",
    "sparks",
    "charts",
    "changes",
    "timeline",
    "route",
    "details",
    "repair",
    "picking",
    "pointer",
    "search",
    "main",
)
STYLES = ("page", "map", "panels")


class Page(NamedTuple):
    html: str
    policy: str  # Content-Security-Policy


def build_page(document: str, *, live: bool) -> Page:
    """`document` is JSON. It goes in packed, so no text of a user's is ever in the markup."""
    scripts = [_read(f"{name}.js") for name in SCRIPTS]
    style = "".join(_read(f"{name}.css") for name in STYLES)
    policy = "; ".join(
        (
            "default-src 'none'",
            f"script-src {' '.join(map(_digest, scripts))}",
            f"style-src {_digest(style)}",
            "connect-src 'self'" if live else "connect-src 'none'",
            "img-src data:",
            "base-uri 'none'",
            "form-action 'none'",
            "require-trusted-types-for 'script'",
        )
    )
    packed = base64.b64encode(gzip.compress(document.encode(), 4, mtime=0)).decode()
    html = _read("page.html").format(
        policy=policy,
        style=f"<style>{style}</style>",
        document=packed,
        scripts="\n".join(f"<script>{script}</script>" for script in scripts),
    )
    return Page(html, policy)


def saved_page(about: object, history: History, probes: object = ()) -> str:
    parts = f'"about":{to_json(about)},"history":{history.since(-1)},"probes":{to_json(probes)}'
    return build_page(f"{{{parts}}}", live=False).html


def _read(name: str) -> str:
    return (resources.files("genroutd.view") / "static" / name).read_text("utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
