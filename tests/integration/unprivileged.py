"""Run a command as `nobody`: python unprivileged.py tun|no-tun COMMAND...

In a mount namespace of its own, the user gets a way to this interpreter and checkout, which may
lie in root's home, and a /dev/net/tun that is open to all, as on most systems, or to root alone.
"""

import os
import stat
import subprocess
import sys
from pathlib import Path

from genroutd.lab import linux

NOBODY = 65534
CLONE_NEWNS = 0x20000


def mount(*arguments, handle=None):
    command = ["mount", "--no-mtab", "--no-canonicalize", *arguments]
    subprocess.run(command, check=True, pass_fds=[handle] if handle else [])


def main(tun, *command):
    linux.call("unshare", CLONE_NEWNS)
    mount("--make-rslave", "/")
    places = sys.base_prefix, sys.prefix, Path(__file__).parents[2]
    handles = {Path(place).resolve(): os.open(place, os.O_PATH) for place in places}
    for place, handle in sorted(handles.items()):
        for parent in reversed(place.parents):
            if parent.exists() and not parent.stat().st_mode & stat.S_IXOTH:
                mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", parent)
        if not place.exists():
            place.mkdir(parents=True)
            mount("--bind", f"/proc/self/fd/{handle}", place, handle=handle)

    device = os.stat("/dev/net/tun").st_rdev
    mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", "/dev/net")
    os.mknod("/dev/net/tun", stat.S_IFCHR, device)
    os.chmod("/dev/net/tun", 0o666 if tun == "tun" else 0o600)

    os.chdir("/")
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    os.execve(command[0], command, {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8"})


if __name__ == "__main__":
    main(*sys.argv[1:])
