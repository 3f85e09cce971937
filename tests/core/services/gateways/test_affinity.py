import pytest

from genroutd.core.services.gateways.affinity import identify
from tests.core.services.packets import SYN, TCP, packet


@pytest.mark.parametrize("to", ["fd00::1", "10.0.0.1"])
def test_ports_and_protocol_tell_flows_apart(to):
    packets = [packet(to, 1), packet(to, 2), packet(to, 1, TCP), packet(to, 1, TCP, SYN)]
    flows, openings = zip(*map(identify, packets), strict=True)
    assert len(set(flows)) == 3
    assert flows[2] == flows[3]
    assert openings == (None, None, False, True)


def test_the_fragments_of_a_packet_are_one_flow():
    first, last = bytearray(packet("10.0.0.1", 1)), bytearray(packet("10.0.0.1", 2))
    first[6], last[7] = 0x20, 100
    assert identify(bytes(first)) == identify(bytes(last))


def test_a_ping_is_a_flow():
    header = packet("fd00::1", protocol=58)[:40]
    echoes = ("8000aaaa00010001", "8000bbbb00010002", "8000cccc00020001")
    first, second, other = (identify(header + bytes.fromhex(echo)) for echo in echoes)
    assert first == second != other


def test_a_truncated_packet_is_still_a_flow():
    assert identify(packet("fd00::1", protocol=TCP)[:41])[1] is None
