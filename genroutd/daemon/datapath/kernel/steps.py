"""What all the programs do. None decides anything: each repeats what a slot says.

Each jumps to "pass" for a packet that it does not know, to "hand back" for one of a known flow that
needs the daemon, and to "drop" if it has changed a packet and cannot finish.
"""

from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper, Register
from genroutd.daemon.datapath.kernel.layout import (
    LEASE_NS,
    SAMPLE_HEAD,
    SAMPLE_SIZES,
    Maps,
    Slot,
)
from genroutd.wire import OUTER_HEADERS

# LENGTH is that of the whole UDP payload, and STRIDE most often that of each datagram in it.
R0, R1, R2, R3, R4, R5, SKB, ENTRY, LENGTH, STRIDE, FRAME = Register

# Fields of struct __sk_buff.
SKB_LENGTH, SKB_TYPE, SKB_VLAN, SKB_INTERFACE, SKB_GSO_SIZE = 0, 4, 20, 40, 176
# Offsets in an Ethernet frame.
IPV6 = 14
DATAGRAM = IPV6 + OUTER_HEADERS

AFTER_LINK_HEADER = FIXED_GSO = 1
_PASS, _DROP = -1, 2  # TC_ACT_UNSPEC lets later filters run.
_NO_WAKEUP = 1
_NEXT_HOP_SIZE = 20


def begin(stack: int) -> Assembler:
    code = Assembler()
    code.do(SKB, "=", R1)
    # Without CAP_PERFMON, the verifier refuses to read stack that only a helper has written.
    for word in range(stack, 0, 8):
        code.store(FRAME, word, 0, 8)
    return code


def end(code: Assembler) -> bytes:
    code.label("hand back")  # Or the flow's next packet would overtake this one.
    code.store(ENTRY, Slot.expires_ns.offset, 0, 8)
    code.label("pass")
    code.exit(_PASS)
    code.label("drop")
    code.exit(_DROP)
    return code.assemble()


def require(
    code: Assembler, base: Register, at: int, width: int, value: int, otherwise: str = "pass"
) -> None:
    code.load(R1, base, at, width)
    code.jump_if(R1, "!=", value, otherwise, width=4)


def require_size(code: Assembler, size: Register, most: int, too_large: str, empty: str) -> None:
    """From 1 to `most`. The upper bound comes first: a difference may be negative, and the verifier
    of Linux 7.3 then forgets a test against zero."""
    code.jump_if(size, ">", most, too_large)
    code.jump_if(size, "<", 1, empty)


def look_up(code: Assembler, maps: Maps, key_at: int) -> None:
    code.load_map(R1, maps.keys)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, key_at))


def take_entry(code: Assembler, maps: Maps) -> None:
    """After `look_up`, sets ENTRY to a slot whose lease is running."""
    code.jump_if(R0, "==", 0, "pass")
    code.load_map(R1, maps.slots)
    code.call(Helper.MAP_LOOKUP_ELEM, None, R0)
    code.jump_if(R0, "==", 0, "pass")
    code.do(ENTRY, "=", R0)
    code.call(Helper.KTIME_GET_NS)
    code.load(R1, ENTRY, Slot.expires_ns.offset, 8)
    code.do(R1, "-=", R0)
    code.jump_if(R1, ">", 2 * LEASE_NS, "pass")  # Unsigned: past, or by a clock that is not ours.


def count_one(code: Assembler) -> None:
    code.add_atomically(ENTRY, Slot.bytes.offset, LENGTH)
    code.do(R1, "=", 1)
    code.add_atomically(ENTRY, Slot.packets.offset, R1)


def count(code: Assembler, shared: Register) -> None:
    """Count the datagrams that LENGTH will be on a wire. Each has `shared` bytes of the first one's
    headers, and STRIDE of its own."""
    code.do(R1, "=", LENGTH)
    code.do(R1, "-=", shared)
    code.do(R1, "-=", 1)
    code.do(R1, "/=", STRIDE)
    code.do(shared, "*=", R1)
    code.do(shared, "+=", LENGTH)
    code.add_atomically(ENTRY, Slot.bytes.offset, shared)
    code.do(R1, "+=", 1)
    code.add_atomically(ENTRY, Slot.packets.offset, R1)


def sample(code: Assembler, maps: Maps, then: str, datagram_at: int = DATAGRAM) -> None:
    """Copy a single datagram, for the router to send again if the link dies. Uses STRIDE."""
    code.load(R1, ENTRY, Slot.samples_wanted.offset, 4)
    code.jump_if(R1, "==", 0, then)
    code.do(R1, "-=", 1)
    code.store(ENTRY, Slot.samples_wanted.offset, R1, 4)
    for size in SAMPLE_SIZES:
        require_size(code, LENGTH, size, f"over {size}", then)
        code.load_map(R1, maps.samples)
        code.call(Helper.RINGBUF_RESERVE, None, SAMPLE_HEAD.size + size, 0)
        code.jump_if(R0, "==", 0, then)
        code.do(STRIDE, "=", R0)
        code.load(R1, ENTRY, Slot.serial.offset, 4)
        code.store(STRIDE, 0, R1, 4)
        code.store(STRIDE, 4, LENGTH, 4)
        code.call(Helper.SKB_LOAD_BYTES, SKB, datagram_at, (STRIDE, SAMPLE_HEAD.size), LENGTH)
        code.call(Helper.RINGBUF_SUBMIT, STRIDE, _NO_WAKEUP)
        code.jump(then)
        code.label(f"over {size}")


def send_on(code: Assembler) -> None:
    code.load(R1, ENTRY, Slot.interface.offset, 4)
    code.call(Helper.REDIRECT_NEIGH, None, (ENTRY, Slot.next_hop.offset), _NEXT_HOP_SIZE, 0)
    code.exit()
