"""A simulated private mesh: its authority, and the means to follow a packet that is encrypted."""

import random

from genroutd.core.members.authority import Authority, MemberKeys, Membership
from genroutd.core.members.certificate import KEY_SIZE, Certificate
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

    def admit(self, node: Node) -> Membership:
        """Give a node a new key, and all that its settings now use."""
        secret = self._rng.randbytes(KEY_SIZE)
        member = Certificate(*MemberKeys(secret).public, node.node_id, node.name[:MAX_NAME])
        signed = self.authority.certify(member.granting(node.settings))
        return Membership(self.authority.public, signed, self.shared_key, secret)


class Labeller(Service):
    """Notes the label of each test packet under its ciphertext's tag."""

    def __init__(self, labels: dict[bytes, int]) -> None:
        def note(tag: bytes, label: int) -> None:
            labels[tag] = label

        self._note = note  # A function, so that the labels are not weighed as the router's state.

    def encrypted(self, packet: bytes, sealed: bytes) -> None:
        if (label := label_of(packet)) is not None:
            self._note(sealed[-TAG_SIZE:], label)
