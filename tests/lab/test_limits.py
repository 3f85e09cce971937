import resource

import pytest

from genroutd.errors import GenroutdError, InputError
from genroutd.lab.network import limits


@pytest.fixture
def proc(tmp_path):
    """A machine with Linux's default neighbour table."""
    (tmp_path / "sys/net/ipv6/neigh/default").mkdir(parents=True)
    (tmp_path / "sys/net/ipv6/neigh/default/gc_thresh3").write_text("1024\n")
    (tmp_path / "meminfo").write_text("MemTotal: 9000000 kB\nMemAvailable: 8000000 kB\n")
    return tmp_path


def test_a_grid_fits_the_default_neighbour_table_and_a_city_does_not(proc):
    limits.check_machine(49, 84, proc)
    with pytest.raises(GenroutdError, match=r"sysctl -w .*neigh\.default\.gc_thresh3=13216"):
        limits.check_machine(210, 413, proc)


def test_every_low_limit_is_named_at_once(proc, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100, 100))
    with pytest.raises(GenroutdError) as caught:
        limits.check_machine(1000, 2000, proc)
    for cause in "neighbour table", "open files", "processes", "memory":
        assert cause in str(caught.value)


@pytest.mark.parametrize(("nodes", "radio"), [(0, False), (5001, False), (1001, True)])
def test_sizes_past_the_limit_are_refused(nodes, radio):
    with pytest.raises(InputError, match=f"not {nodes}"):
        limits.check_size(nodes, radio)
