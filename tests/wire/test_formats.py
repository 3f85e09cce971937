"""The bytes on the wire are a promise: later releases must read these."""

import hmac
import struct

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from genroutd.wire import WireError, auth, ip, packet
from genroutd.wire.control import (
    Exchange,
    Hello,
    Open,
    decode_control,
    encode_exchange,
    encode_hello,
    encode_open,
    pack,
)

PACKET = packet.Packet(packet.IP, packet.GUIDED, 9, 0xA1A2A3A4, 5, 6, 7, b"route", b"", b"payload")


def test_control_datagrams():
    assert encode_hello(Hello(5, 6, 7, 8)).hex() == "96010005060708"
    opener = Open(5, 6, 7, 0, "a", {"base": 2}, 1)
    assert encode_open(opener).hex() == "99010105060700a16181a4626173650201"
    without_features = bytes.fromhex("98010105060700a16181a46261736502")
    assert decode_control(without_features) == opener._replace(features=0)
    exchange = encode_exchange(tuple(range(1, 10)), [pack(32, b"x")])
    assert exchange.hex() == "9c0102010203040506070809919220c40178"
    assert decode_control(exchange) == Exchange(*range(1, 10), ((32, b"x"),))


def test_a_data_header_is_msgpack_with_fields_at_fixed_offsets():
    datagram = PACKET.encode()
    version, fixed, route, trail = msgpack.unpackb(datagram.removesuffix(b"payload"))
    assert (version, route, trail) == (1, b"route", b"")
    assert struct.unpack("!BBHIIQQI", fixed) == (0, 1, 9, 0xA1A2A3A4, 0x02C42079, 5, 6, 7)
    assert datagram[packet.FLOW] == fixed[4:28]
    assert datagram[packet.ROUTE_AT :].startswith(b"route")
    assert packet.decode_packet(datagram) == PACKET


def test_the_largest_usual_packet_fits_ethernet():
    largest = packet.Packet(0, 0, 1, 1, 1, 1, 1, bytes(packet.ROUTE_BUDGET), b"", bytes(1280))
    assert len(largest.encode()) + 48 <= 1500


def test_a_truncated_header_is_refused():
    header = PACKET.encode().removesuffix(b"payload")
    for size in range(len(header)):
        with pytest.raises(WireError):
            packet.decode_packet(header[:size])


@pytest.mark.parametrize(
    "datagram",
    [b"", b"\x91" * 5000, b"\xdd\xff\xff\xff\xff", pack(1, 0, -1, 0, 0), pack(1, 9), pack(1, [])],
    ids=["empty", "deep", "huge", "negative", "unknown", "unhashable"],
)
def test_a_bad_control_datagram_is_refused(datagram):
    with pytest.raises(WireError):
        decode_control(datagram)


def test_the_mac_covers_the_message_and_its_senders_address():
    key = bytes(range(32))
    signed = auth.sign(b"body", key, "fe80::1")
    assert signed == b"\xc4\x10" + hmac.digest(key, b"fe80::1\0body", "sha256")[:16] + b"body"
    assert auth.verify(signed, [bytes(32), key], "fe80::1")
    assert not auth.verify(signed, [key], "fe80::2")
    assert not auth.verify(signed + b"!", [key], "fe80::1")


@given(st.binary(min_size=1).filter(any))
def test_the_checksum_is_that_of_rfc_1071(data):
    padded = data + bytes(len(data) % 2)
    total = sum(struct.unpack(f"!{len(padded) // 2}H", padded))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    assert ip.checksum(data) == ~total & 0xFFFF


def test_an_icmp_error_fits_the_least_mtu_and_draws_no_error_itself():
    sender, nobody = b"\xfd" * 16, b"\xfc" * 16
    original = struct.pack("!IHBB16s16s", 6 << 28, 1240, 17, 64, sender, nobody) + bytes(1240)
    error = ip.address_unreachable(original, sender)
    assert (len(error), error[24:40], error[40:42]) == (1280, sender, b"\1\3")
    assert ip.address_unreachable(error, sender) is None
