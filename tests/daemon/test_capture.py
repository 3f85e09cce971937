import json
import socket

import dpkt
import pytest

from genroutd.cli.main import main
from genroutd.core.addresses.drift.genes import Gene
from genroutd.daemon.reports.capture import describe_packet
from genroutd.wire import CONTROL_PORT, DATA_PORT, auth, packet
from genroutd.wire.control import Hello, Open, encode_exchange, encode_hello, encode_open
from genroutd.wire.link_data import encode_fragments, encode_probe


def udp(port, datagram):
    segment = dpkt.udp.UDP(sport=port, dport=port, ulen=8 + len(datagram), data=datagram)
    src, dst = (socket.inet_pton(socket.AF_INET6, end) for end in ("fe80::1", "fe80::2"))
    return bytes(dpkt.ip6.IP6(src=src, dst=dst, nxt=17, plen=len(segment), data=segment))


PACKETS = [
    udp(CONTROL_PORT, auth.sign(encode_hello(Hello(0xAB, 1, 2, 1000)), bytes(32), "fe80::1")),
    udp(53, b"not ours"),
    udp(CONTROL_PORT, encode_open(Open(0xAB, 1, 2, 0, "\x1b[2J", {}))),
    udp(CONTROL_PORT, encode_exchange((0,) * 9, [Gene((3, 9, 4), b"\1\2\3", 0b011).encode()])),
    udp(
        DATA_PORT,
        packet.Packet(packet.IP, packet.GUIDED, 9, 1, 2, 3, 4, b"", b"", udp(1, b"")).encode(),
    ),
    udp(DATA_PORT, b"rubbish"),
]
HEADERS = {
    1: bytes(12) + b"\x86\xdd",
    101: b"",
    113: bytes(14) + b"\x86\xdd",
    276: b"\x86\xdd" + bytes(18),
}


def capture(path, form=dpkt.pcap, link_type=1):
    with path.open("wb") as file:
        writer = form.Writer(file, linktype=link_type)
        for number, content in enumerate(PACKETS):
            writer.writepkt(HEADERS[link_type] + content, number)
    return path


@pytest.mark.parametrize("link_type", HEADERS)
@pytest.mark.parametrize("form", [dpkt.pcap, dpkt.pcapng], ids=["pcap", "pcapng"])
def test_every_format_gives_the_genes_and_packets(tmp_path, capsys, form, link_type):
    assert main(["decode", str(capture(tmp_path / "c", form, link_type)), "--json"]) == 0
    hello, _, exchange, data, rubbish = json.loads(capsys.readouterr().out)
    assert (hello["from"], hello["node"], hello["signed"]) == ("fe80::1", f"{0xAB:016x}", True)
    assert exchange["items"] == [
        {"item": "gene", "positions": [3, 9, 4], "digits": [1, 2, 3], "mask": "110"}
    ]
    assert (data["frame"], data["flags"]) == (5, ["guided"])
    assert data["payload"] == "UDP fe80::1 > fe80::2"
    assert rubbish["type"] == "unreadable"


def test_every_flag_and_every_kind_of_datagram_is_named():
    flags = packet.GUESSED | packet.WATERMARKED | packet.PRUNED
    datagram = packet.Packet(packet.TRACE, flags, 9, 1, 2, 3, 4, b"", b"", b"").encode()
    assert describe_packet(datagram)["flags"] == ["guessed", "watermarked", "pruned"]
    assert describe_packet(encode_probe(7, 1, 64))["type"] == "size_probe"
    assert describe_packet(encode_fragments(datagram, 7, 32)[1])["place"] == 1


def test_a_cut_capture_is_printed_as_far_as_it_goes_and_names_stay_text(tmp_path, capsys):
    path = capture(tmp_path / "c")
    path.write_bytes(path.read_bytes()[:-5])
    assert main(["decode", str(path)]) == 2
    out, error = capsys.readouterr()
    assert "gene positions=[3, 9, 4]" in out
    assert "name=\\x1b[2J" in out
    assert "cut short" in error


@pytest.mark.parametrize("content", [b"", b"some text, long enough to hold a file header"])
def test_what_is_no_capture_is_refused(tmp_path, capsys, content):
    (tmp_path / "c").write_bytes(content)
    assert main(["decode", str(tmp_path / "c")]) == 2
    assert "not a pcap or pcapng" in capsys.readouterr().err
