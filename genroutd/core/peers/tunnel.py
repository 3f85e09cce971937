"""One peer: an interface with one link, whose far end may be at any of several endpoints."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from genroutd.wire.peering import TLS, Endpoint

PEER = "peer:"  # Starts the name of a tunnel's interface. No real name holds a colon.
DIRECT, BY_TLS = "/direct", "/tls"  # End the address of such a tunnel.


class Move(NamedTuple):
    """Where a peer has knocked from."""

    remote: Endpoint
    local: str
    node: int
    issued_at: float  # Its token's time.
    heard_at: float


@dataclass(slots=True, eq=False)
class Tunnel:
    address: str  # As the config has it; or for a peer that dialled us, its address in the mesh.
    listed: bool
    direct: bool = False  # It was made by an introduction, and never knocks.
    dialled: tuple[Endpoint, ...] = ()
    proven: Endpoint | None = None  # Where it last knocked from.
    remote: Endpoint | None = None  # The one of these that is in use.
    local: str = ""  # The address of ours that it sends to, and so expects answers from.
    node: int = 0  # The low 32 bits of its identity will do.
    slot: int | None = None  # Among those that the dialling end has to the other.
    waiting: Move | None = None  # Until its link fails where it is.
    moved_at: float = -inf
    proven_at: float = -inf
    knocked_at: float = -inf
    chosen_at: float = -inf
    linked_at: float = -inf

    @property
    def interface(self) -> str:
        return PEER + self.address

    @property
    def accepted(self) -> bool:
        return not (self.listed or self.direct)

    @property
    def by_tls(self) -> bool:
        return any(end.via == TLS for end in self.targets)

    @property
    def link_key(self) -> tuple[str, str]:
        return self.interface, self.address

    @property
    def endpoints(self) -> tuple[Endpoint, ...]:
        return (*self.dialled, self.proven) if self.proven else self.dialled

    @property
    def targets(self) -> tuple[Endpoint, ...]:
        """Until one has answered, all are tried."""
        return (self.remote,) if self.remote else self.endpoints
