import errno
import resource

import pytest

from genroutd.daemon.datapath.kernel import refusal
from genroutd.daemon.datapath.kernel.bpf import VerifierError

NET_ADMIN, BPF = 1 << 12, 1 << 39
DENIED = PermissionError(errno.EPERM, "Operation not permitted")
WHOLE_MAP = "0 0 4294967295"


@pytest.mark.parametrize(
    ("version", "error", "held", "uid_map", "words"),
    [
        ((5, 4), DENIED, NET_ADMIN, WHOLE_MAP, "Linux 5.10 or later"),
        ((6, 1), VerifierError(errno.EACCES, "invalid read"), 0, WHOLE_MAP, "invalid read"),
        ((6, 1), OSError(errno.ENOSYS, ""), 0, WHOLE_MAP, "no bpf() call"),
        ((6, 1), DENIED, NET_ADMIN | BPF, "0 1000 1", "user namespace"),
        ((6, 1), DENIED, NET_ADMIN, WHOLE_MAP, "it needs CAP_BPF"),
        ((6, 1), DENIED, BPF, WHOLE_MAP, "it needs CAP_NET_ADMIN"),
        ((5, 10), DENIED, NET_ADMIN | BPF, WHOLE_MAP, "locked memory"),
        ((6, 1), DENIED, NET_ADMIN | BPF, WHOLE_MAP, "seccomp"),
    ],
)
def test_the_true_reason_is_given(monkeypatch, tmp_path, version, error, held, uid_map, words):
    monkeypatch.setattr(refusal, "kernel_version", lambda: version)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (65536, 65536))
    (tmp_path / "uid_map").write_text(uid_map)
    (tmp_path / "status").write_text(f"CapPrm:\t0\nCapEff:\t{held:016x}\nCapBnd:\t0\n")
    assert words in refusal.explain(error, tmp_path)
