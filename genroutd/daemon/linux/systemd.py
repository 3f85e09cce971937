"""Readiness and the watchdog, by the protocol of sd_notify(3)."""

import asyncio
import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    """Tell the service manager, if there is one."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] in ("/", "@"):
        address = "\0" + address[1:] if address[0] == "@" else address
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, address)


async def feed_watchdog() -> None:
    """Show that the event loop still turns. With no watchdog, return at once."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while watched and microseconds.isdecimal() and int(microseconds):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 3e6)
