"""An assembler for the few eBPF instructions that the programs need (RFC 9669)."""

import struct
import sys
from enum import IntEnum


class Register(IntEnum):
    """R0 holds results; R1 to R5 arguments, lost in a call; R6 to R9 last; FRAME is the stack."""

    R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, FRAME = range(11)


class Helper(IntEnum):
    MAP_LOOKUP_ELEM = 1
    KTIME_GET_NS = 5
    GET_PRANDOM_U32 = 7
    SKB_STORE_BYTES = 9
    L3_CSUM_REPLACE = 10
    L4_CSUM_REPLACE = 11
    REDIRECT = 23
    SKB_LOAD_BYTES = 26
    CSUM_DIFF = 28
    SKB_CHANGE_PROTO = 31
    SKB_PULL_DATA = 39
    CSUM_UPDATE = 40
    SKB_CHANGE_HEAD = 43
    SKB_ADJUST_ROOM = 50
    RINGBUF_RESERVE = 131
    RINGBUF_SUBMIT = 132
    REDIRECT_NEIGH = 152


Operand = Register | int

_LD, _LDX, _ST, _STX, _ALU32, _JMP, _JMP32, _ALU = range(8)
_FROM_REGISTER, _MEMORY, _ATOMIC = 0x08, 0x60, 0xC0
_WIDTHS = {1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18}
_OPERATIONS = {"+=": 0x00, "-=": 0x10, "*=": 0x20, "/=": 0x30, "=": 0xB0}
_OPERATIONS |= {"|=": 0x40, "&=": 0x50, "<<=": 0x60, ">>=": 0x70, "^=": 0xA0}
_COMPARISONS = {"==": 0x10, ">": 0x20, ">=": 0x30, "!=": 0x50, "<": 0xA0, "<=": 0xB0}
_CALL, _EXIT, _BYTE_ORDER = 0x80, 0x90, 0xD0
_MAP_DESCRIPTOR = 1
_INSTRUCTION = struct.Struct("=BBhI")


class Assembler:
    """Each method adds an instruction. Arithmetic and comparisons are unsigned, on 64 bits."""

    def __init__(self) -> None:
        self._code: list[tuple[int, int, int, int | str, int]] = []
        self._labels: dict[str, int] = {}

    def _add(
        self, opcode: int, to: int = 0, source: int = 0, at: int | str = 0, n: int = 0
    ) -> None:
        self._code.append((opcode, to, source, at, n))

    def _add_with(self, opcode: int, to: Register, operand: Operand, at: int | str = 0) -> None:
        if isinstance(operand, Register):
            self._add(opcode | _FROM_REGISTER, to, operand, at)
        else:
            self._add(opcode, to, 0, at, operand)

    def label(self, name: str) -> None:
        self._labels[name] = len(self._code)

    def do(self, to: Register, operation: str, operand: Operand) -> None:
        self._add_with(_ALU | _OPERATIONS[operation], to, operand)

    def swap_network_order(self, register: Register, width: int = 2) -> None:
        self._add(_ALU32 | _BYTE_ORDER | _FROM_REGISTER, register, n=8 * width)

    def load(self, to: Register, base: Register, at: int, width: int) -> None:
        self._add(_LDX | _MEMORY | _WIDTHS[width], to, base, at)

    def store(self, base: Register, at: int, value: Operand, width: int) -> None:
        """Less than a word on the stack costs R0 and R5."""
        if base == Register.FRAME and width < 8:
            self._patch_word(at, value, width)
        elif isinstance(value, Register):
            self._add(_STX | _MEMORY | _WIDTHS[width], base, value, at)
        else:
            self._add(_ST | _MEMORY | _WIDTHS[width], base, 0, at, value)

    def _patch_word(self, at: int, value: Operand, width: int) -> None:
        """Without CAP_PERFMON, Linux before 6.13 refuses a write to part of a word that it has
        seen stored, since that might have been a pointer."""
        word, change, start = Register.R0, Register.R5, at % 8
        lower = start if sys.byteorder == "little" else 8 - start - width
        self.load(change, Register.FRAME, at, width)
        self.do(change, "^=", value)
        self.do(change, "<<=", 8 * (8 - width))
        self.do(change, ">>=", 8 * (8 - width - lower))
        self.load(word, Register.FRAME, at - start, 8)
        self.do(word, "^=", change)
        self.store(Register.FRAME, at - start, word, 8)

    def add_atomically(self, base: Register, at: int, value: Register) -> None:
        """To 32 bits."""
        self._add(_STX | _ATOMIC | _WIDTHS[4], base, value, at)

    def load_map(self, to: Register, descriptor: int) -> None:
        self._add(_LD | _WIDTHS[8], to, _MAP_DESCRIPTOR, n=descriptor)
        self._add(0)

    def jump(self, label: str) -> None:
        self._add(_JMP, at=label)

    def jump_if(
        self, left: Register, comparison: str, right: Operand, label: str, *, width: int = 8
    ) -> None:
        self._add_with(
            (_JMP if width == 8 else _JMP32) | _COMPARISONS[comparison], left, right, label
        )

    def call(self, helper: Helper, *arguments: Operand | tuple[Register, int] | None) -> None:
        """An argument is a value, (register, offset) for a pointer, or None if already in place."""
        for number, argument in enumerate(arguments, 1):
            if isinstance(argument, tuple):
                self.do(Register(number), "=", argument[0])
                self.do(Register(number), "+=", argument[1])
            elif argument is not None:
                self.do(Register(number), "=", argument)
        self._add(_JMP | _CALL, n=helper)

    def exit(self, result: int | None = None) -> None:
        if result is not None:
            self.do(Register.R0, "=", result)
        self._add(_JMP | _EXIT)

    def assemble(self) -> bytes:
        code = bytearray()
        for following, (opcode, to, source, at, n) in enumerate(self._code, 1):
            offset = self._labels[at] - following if isinstance(at, str) else at
            registers = source << 4 | to if sys.byteorder == "little" else to << 4 | source
            code += _INSTRUCTION.pack(opcode, registers, offset, n & 0xFFFFFFFF)
        return bytes(code)
