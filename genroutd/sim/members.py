"""A simulated private mesh: its authority, and the means to follow a packet that is encrypted."""

import itertools
import random
from collections.abc import Callable
from typing import Any

from genroutd.core.members.authority import (
    Authority,
    MemberKeys,
    Membership,
    claim,
    invitation_signer,
)
from genroutd.core.members.certificate import KEY_SIZE, LAST_DATE, Certificate, decode_certificate
from genroutd.core.members.charter import pin_of
from genroutd.core.members.register import Register, Trust, as_change, as_statement
from genroutd.core.members.rotation import rotated
from genroutd.core.services.service import Service
from genroutd.sim.node import Node
from genroutd.sim.traffic import label_of
from genroutd.wire.control import MAX_NAME
from genroutd.wire.packet import TAG_SIZE


class SimulatedAuthority:
    def __init__(self, seed: int) -> None:
        self._rng = random.Random(f"members {seed}")
        self.authority = Authority(self._rng.randbytes(KEY_SIZE))
        self.shared_key = self._rng.randbytes(KEY_SIZE)
        self._recovery = Authority(random.Random(f"recovery {seed}").randbytes(KEY_SIZE))
        self.register = Register(Trust(self.authority.public, pin=pin_of(self._recovery.public)))
        self.issued: dict[bytes, Certificate] = {}  # The newest of each member.
        self._clock = itertools.count(1)

    def admit(self, node: Node) -> Membership:
        """Give a node a new key, and all that its settings now use."""
        secret = self._rng.randbytes(KEY_SIZE)
        member = Certificate(*MemberKeys(secret).public, node.node_id, node.name[:MAX_NAME])
        signed = self._sign(member.granting(node.settings)).signed
        return Membership(self.authority.public, signed, self.shared_key, secret)

    def invite(self, node: Node, join_by: int = LAST_DATE) -> Callable[[], Membership]:
        """Return the use of the invitation, which makes a new key each time."""
        line, authority = self._rng.randbytes(KEY_SIZE), self.authority.public
        terms = Certificate(b"", b"", node.node_id, node.name[:MAX_NAME]).granting(node.settings)
        own_key = invitation_signer(line).public
        invitation = self._sign(terms._replace(invitation=own_key, join_by=join_by))

        def use() -> Membership:
            secret = self._rng.randbytes(KEY_SIZE)
            return Membership(authority, claim(invitation, line, secret), self.shared_key, secret)

        return use

    def change(self, member: Certificate, **changes: Any) -> None:
        newest = self.register.newest(member)._replace(replaces=True, join_by=0, **changes)
        self.register.add(as_change(self._sign(newest).signed))

    def revoke(self, member: Certificate) -> None:
        self.register.add(as_statement(self.authority.revoke(member.handle)))

    def rotate(self, *, recovers: bool = False) -> None:
        new, era = Authority(self._rng.randbytes(KEY_SIZE)), next(self._clock) * recovers
        signer = self._recovery if recovers else self.authority
        self.register = rotated(self.register, signer, new, self.issued.values(), era=era)
        self.authority = new

    def _sign(self, member: Certificate) -> Certificate:
        _, era, pin = self.register.trust
        member = member._replace(issued=next(self._clock), era=era, recovery=pin)
        self.issued[member.handle] = signed = decode_certificate(self.authority.certify(member))
        return signed


class Labeller(Service):
    """Notes the label of each test packet under its ciphertext's tag."""

    def __init__(self, labels: dict[bytes, int]) -> None:
        def note(tag: bytes, label: int) -> None:
            labels[tag] = label

        self._note = note  # A function, so that the labels are not weighed as the router's state.

    def encrypted(self, packet: bytes, sealed: bytes) -> None:
        if (label := label_of(packet)) is not None:
            self._note(sealed[-TAG_SIZE:], label)
