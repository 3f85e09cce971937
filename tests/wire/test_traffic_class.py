import dpkt
import pytest

from genroutd.wire import packet
from genroutd.wire.ip import checksum
from genroutd.wire.traffic_class import CE, ECT_0, ECT_1, NOT_ECT, of_datagram, take_mark

EXPEDITED, BULK = 46 << 2, 8 << 2
DROP = None
# Figure 4 of RFC 6040: by the inner value, then the outer.
OUTERS = (NOT_ECT, ECT_0, ECT_1, CE)
DECAPSULATION = {
    NOT_ECT: (NOT_ECT, NOT_ECT, NOT_ECT, DROP),
    ECT_0: (ECT_0, ECT_0, ECT_1, CE),
    ECT_1: (ECT_1, ECT_1, ECT_1, CE),
    CE: (CE, CE, CE, CE),
}


def ip_packet(version, traffic_class):
    if version == 4:
        return bytes(dpkt.ip.IP(tos=traffic_class, src=b"\n\0\0\1", dst=b"\n\0\0\2", data=b"data"))
    return bytes(dpkt.ip6.IP6(fc=traffic_class, flow=0xFFFFF, src=bytes(16), dst=bytes(16)))


def wrapped(payload, kind=packet.IP):
    return bytearray(packet.Packet(kind, 0, 9, 1, 2, 3, 4, b"route", b"trail", payload).encode())


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("inner", DECAPSULATION)
def test_marks_come_in_as_the_rfc_says_and_nothing_else_changes(version, inner):
    for outer, result in zip(OUTERS, DECAPSULATION[inner], strict=True):
        datagram = wrapped(ip_packet(version, EXPEDITED | inner))
        assert of_datagram(datagram) == EXPEDITED | inner
        assert take_mark(datagram, BULK | outer) == (result is not DROP)
        if result is not DROP:
            assert datagram == wrapped(ip_packet(version, EXPEDITED | result))


def test_a_damaged_ipv4_header_stays_damaged():
    damaged = bytearray(ip_packet(4, ECT_0))
    damaged[8] ^= 1
    datagram = wrapped(bytes(damaged))
    assert take_mark(datagram, CE)
    assert checksum(bytes(datagram[-24:-4])) == checksum(bytes(damaged[:20])) != 0


def test_what_holds_no_ip_packet_has_no_class_and_takes_no_mark():
    whole = wrapped(ip_packet(4, EXPEDITED | ECT_0))
    cut = [whole[:size] for size in range(len(whole) - 4)]
    for datagram in [*cut, wrapped(ip_packet(4, EXPEDITED), packet.TRACE)]:
        before = bytes(datagram)
        assert (of_datagram(datagram), take_mark(datagram, CE), datagram) == (0, True, before)
