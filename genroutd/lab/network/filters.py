"""Classic BPF programs that lose, cut off and divert frames.

Classic BPF needs neither a compiler nor real root, and has a source of random numbers. Radio
senders are told apart by the last four bytes of their MAC address; the key None is any sender.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

Instruction = tuple[int, int, int, int]  # Code, jump if true, jump if false, operand.
Program = list[Instruction]

_LOAD, _JUMP_IF_EQUAL, _JUMP_IF_AT_LEAST, _RETURN = 0x20, 0x15, 0x35, 0x06
_LOAD_TWO_BYTES, _LOAD_BYTE = 0x28, 0x30
_ALL_ONES = 0xFFFFFFFF

_LOAD_SENDER = (_LOAD, 0, 0, 8)
_LOAD_MARK = (_LOAD, 0, 0, 0xFFFFF000 + 20)
_LOAD_RANDOM = (_LOAD, 0, 0, 0xFFFFF000 + 56)
_DROP = (_RETURN, 0, 0, 2)  # TC_ACT_SHOT
_PASS = (_RETURN, 0, 0, _ALL_ONES)  # TC_ACT_UNSPEC: on to a router's own filter, if it has one.
_MATCH = (_RETURN, 0, 0, _ALL_ONES)
_NO_MATCH = (_RETURN, 0, 0, 0)
_PASS_DISCOVERY: Program = [
    (_LOAD_TWO_BYTES, 0, 0, 12),
    (_JUMP_IF_EQUAL, 0, 6, 0x86DD),  # IPv6.
    (_LOAD_BYTE, 0, 0, 14 + 6),
    (_JUMP_IF_EQUAL, 0, 4, 58),  # ICMPv6.
    (_LOAD_BYTE, 0, 0, 14 + 40),
    (_JUMP_IF_EQUAL, 1, 0, 135),  # A neighbour solicitation,
    (_JUMP_IF_EQUAL, 0, 1, 136),  # or its answer.
    _PASS,
]


class Impairment(NamedTuple):
    loss: float = 0
    delay_ms: float = 0


def in_range(senders: Iterable[int]) -> Program:
    """Pass the frames of `senders` alone."""
    return _by_sender({sender: [_PASS] for sender in senders}, otherwise=_DROP)


def impaired(
    impairments: Mapping[int | None, Impairment], mark: int, spare_discovery: bool = False
) -> Program:
    """Lose frames. Drop each frame that is to be delayed, until it comes back with `mark`."""
    blocks = {}
    for sender, (loss, delay_ms) in impairments.items():
        block: Program = []
        if delay_ms:
            block += [_LOAD_MARK, (_JUMP_IF_EQUAL, 1, 0, mark), _DROP]
        if loss:
            block += _PASS_DISCOVERY if spare_discovery else []
            block += [_LOAD_RANDOM, (_JUMP_IF_AT_LEAST, 1, 0, int(loss * _ALL_ONES)), _DROP]
        blocks[sender] = [_DROP] if loss >= 1 else [*block, _PASS]
    return _by_sender(blocks, otherwise=_PASS)


def to_delay(senders: Iterable[int | None], mark: int) -> Program:
    """For a packet socket: match the frames of `senders` that have not been delayed yet."""
    wanted = _by_sender({sender: [_MATCH] for sender in senders}, otherwise=_NO_MATCH)
    return [_LOAD_MARK, (_JUMP_IF_EQUAL, 0, 1, mark), _NO_MATCH, *wanted]


def delayed(mark: int, own: int) -> Program:
    """Match what the relay sends. A frame forwarded by the kernel has the mark too, but is ours."""
    return [
        _LOAD_MARK,
        (_JUMP_IF_EQUAL, 0, 3, mark),
        _LOAD_SENDER,
        (_JUMP_IF_EQUAL, 1, 0, own),
        _MATCH,
        _NO_MATCH,
    ]


def as_text(program: Program) -> str:
    """Return `program` as tc's `bytecode` argument."""
    instructions = (" ".join(map(str, instruction)) for instruction in program)
    return f"'{len(program)},{','.join(instructions)}'"


def _by_sender(blocks: Mapping[int | None, Program], otherwise: Instruction) -> Program:
    if None in blocks:
        return blocks[None]
    program = [_LOAD_SENDER]
    for sender, block in blocks.items():
        assert sender is not None
        program += [(_JUMP_IF_EQUAL, 0, len(block), sender), *block]
    return [*program, otherwise]
