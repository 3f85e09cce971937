"""The shape of a part of the daemon that has its own commands, tasks or state."""

from typing import Any

from genroutd.daemon.daemon import Daemon


class Service:
    """Services start in the order of `catalogue.SERVICES`, and stop in reverse."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon

    def start(self) -> None:
        """Add commands and tasks. A `GenroutdError` stops the daemon from starting."""

    def reload(self) -> None:
        """Follow `daemon.config`, which has changed. A `GenroutdError` brings the old one back."""

    def status(self) -> dict[str, Any]:
        """Return keys to add to `genroutd status`."""
        return {}

    def stop(self) -> None:
        """Release what `start` took."""
