"""The bpf() system call: maps and programs. Each returns or takes a file descriptor."""

import contextlib
import ctypes
import errno
import os
import struct

from genroutd.daemon.linux.abi import ABI, TRIPLET

HASH, ARRAY, RING = 1, 2, 27
NO_PREALLOCATION, MAPPABLE = 1, 1 << 10

_MAP_CREATE, _MAP_UPDATE, _MAP_DELETE, _PROGRAM_LOAD = 0, 2, 3, 5
_CLASSIFIER = 3
_NAME = b"genroutd"
_LOG_SIZE = 4 << 20
_libc = ctypes.CDLL(None, use_errno=True)


class VerifierError(OSError):
    """The kernel read the program and refused it. `strerror` has its last words."""


def call(command: int, layout: str, *fields: int | bytes | ctypes.Array[ctypes.c_char]) -> int:
    """A ctypes buffer among the fields stands for its address."""
    if ABI.bpf_call is None:
        raise OSError(errno.ENOSYS, f"bpf() is not known for {TRIPLET}")
    values = [ctypes.addressof(f) if isinstance(f, ctypes.Array) else f for f in fields]
    request = _buffer(struct.pack("=" + layout, *values))
    number, size = ctypes.c_long(ABI.bpf_call), ctypes.c_long(len(request))
    result: int = _libc.syscall(number, ctypes.c_long(command), request, size)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _buffer(data: bytes) -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(data, len(data))


def create_map(kind: int, key_size: int, value_size: int, entries: int, flags: int) -> int:
    return call(_MAP_CREATE, "5I8x16s", kind, key_size, value_size, entries, flags, _NAME)


def update(table: int, key: bytes, value: bytes) -> None:
    call(_MAP_UPDATE, "I4xQQ8x", table, _buffer(key), _buffer(value))


def delete(table: int, key: bytes) -> None:
    call(_MAP_DELETE, "I4xQ", table, _buffer(key))


def load_classifier(code: bytes) -> int:
    program = _CLASSIFIER, len(code) // 8, _buffer(code), _buffer(b"MIT\0")
    try:
        return call(_PROGRAM_LOAD, "IIQQ24x16s", *program, _NAME)
    except OSError as error:
        log = ctypes.create_string_buffer(_LOG_SIZE)
        with contextlib.suppress(OSError):
            return call(_PROGRAM_LOAD, "IIQQIIQ8x16s", *program, 1, _LOG_SIZE, log, _NAME)
        lines = log.value.decode(errors="replace").splitlines()
        said = [line for line in lines if not line.startswith(("processed ", "verification "))]
        raise VerifierError(error.errno, said[-1]) if said else error from None
