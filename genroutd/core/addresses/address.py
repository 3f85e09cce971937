"""An address, and the part of one that a packet carries: its route."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from genroutd.core.addresses import chromosome
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack, unpack
from genroutd.wire.packet import ROUTE_BUDGET

ALL_TREES = -1  # As a bit mask.


class Address(NamedTuple):
    """Lineage has many chromosomes and no digits. Drift has digits, and guide chromosomes."""

    digits: bytes
    chromosomes: tuple[bytes | None, ...]  # None where a founder's genes never came.
    # Under repair, a byte for each chromosome that tells its founder from others. Else empty.
    founders: bytes = b""


def decode_address(values: object, digit_bytes: int, chromosomes: int) -> Address:
    address = Address(*fields(values, (bytes, tuple), 0))
    if type(values) is tuple and len(values) > 2 and type(values[2]) is bytes:
        address = address._replace(founders=values[2])
    if len(address.founders) not in (0, chromosomes):
        raise WireError("an address with the wrong number of founders")
    if len(address.digits) != digit_bytes or len(address.chromosomes) != chromosomes:
        raise WireError("an address of the wrong size")
    for packed in address.chromosomes:
        if packed is not None:
            check_chromosome(packed)
    return address


def check_chromosome(packed: Any) -> None:
    if type(packed) is not bytes or not chromosome.is_valid(packed):
        raise WireError("not a chromosome")


def way_between(start: Address, end: Address) -> list[int]:
    """Return the cost of each link on the nearest way along a chromosome."""
    ways = []
    for one, other in zip(start.chromosomes, end.chromosomes, strict=True):
        if one is not None and other is not None:
            up, down = chromosome.steps(one), chromosome.steps(other)
            pairs = enumerate(zip(up, down, strict=False))
            fork = next((at for at, (a, b) in pairs if a != b), min(len(up), len(down)))
            ways.append([cost for _, cost in up[fork:] + down[fork:]])
    return min(ways, key=sum, default=[])


def encode_route(
    address: Address, best_first: Iterable[int], most: int, budget: int = ROUTE_BUDGET
) -> bytes:
    """Carry the best chromosome always, and the next best while they fit the header."""
    parts: list[int | bytes] = []
    size = len(pack(address.digits))
    for index in best_first:
        packed = address.chromosomes[index]
        if packed is None or (parts and size + 3 + len(packed) > budget):
            continue
        parts += (index, packed)
        size += 3 + len(packed)
        if len(parts) == 2 * most:
            break
    return pack(address.digits, *parts)


def trees_in(route: bytes) -> int:
    """Return a bit mask of the chromosomes that a route carries. With none, it depends on all."""
    indices = {index for index in unpack(route)[1::2] if type(index) is int and 0 <= index < 64}
    return sum(1 << index for index in indices) or ALL_TREES


def decode_route(route: bytes, digit_bytes: int, chromosomes: int) -> Address:
    """Return the destination's address, less the chromosomes that are not carried."""
    values = unpack(route)
    carried: list[Any] = [None] * chromosomes
    for index, packed in zip(values[1::2], values[2::2], strict=False):
        if type(index) is not int or not 0 <= index < chromosomes:
            raise WireError("no such chromosome")
        carried[index] = packed
    return decode_address((*values[:1], tuple(carried)), digit_bytes, chromosomes)
