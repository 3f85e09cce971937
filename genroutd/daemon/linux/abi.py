"""The numbers of Linux's interface that differ among processors, and that Python does not name."""

import os
import struct
import sysconfig
from typing import Literal, NamedTuple

# By the start of a GNU triplet. The first that matches counts.
_BPF_CALLS = {
    "x86_64": 321,
    "i386": 357,
    "i486": 357,
    "i586": 357,
    "i686": 357,
    "aarch64": 280,
    "arm": 386,
    "riscv": 280,
    "loongarch64": 280,
    "powerpc": 361,
    "s390x": 351,
    "mips64": 5315,
    "mipsisa64": 5315,
    "mips": 4355,
}
_BPF_CALL_OF_MIPS_N32 = 6319


class Abi(NamedTuple):
    bpf_call: int | None
    ioctl_write: int  # The direction bits of a request that passes something to the kernel.
    so_sndbufforce: int
    kernel_long: Literal["I", "Q"]  # The kernel's own unsigned long, as `struct` spells it.


def abi_of(triplet: str, machine: str, long_size: int) -> Abi:
    """A 32-bit interpreter may run on a 64-bit kernel. `triplet` and `long_size` describe the
    interpreter, and `machine` is the kernel's name for the processor."""
    mips = triplet.startswith("mips")
    bpf_call = next((n for cpu, n in _BPF_CALLS.items() if triplet.startswith(cpu)), None)
    wide = long_size == 8 or "64" in machine or machine in ("s390x", "armv8l")
    return Abi(
        _BPF_CALL_OF_MIPS_N32 if mips and triplet.endswith("n32") else bpf_call,
        0x8000_0000 if mips or triplet.startswith("powerpc") else 0x4000_0000,
        31 if mips else 32,
        "Q" if wide else "I",
    )


TRIPLET = str(sysconfig.get_config_var("MULTIARCH") or sysconfig.get_config_var("HOST_GNU_TYPE"))
ABI = abi_of(TRIPLET, os.uname().machine, struct.calcsize("l"))
