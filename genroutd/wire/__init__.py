"""Bytes to messages and back, as docs/protocol.md specifies. Internal."""

VERSION = 1
CONTROL_PORT = 7466
DATA_PORT = 7467
OUTER_HEADERS = 48  # IPv6 and UDP, which every datagram carries on a link.
MULTICAST_GROUP = "ff02::6765:6e65"


class WireError(ValueError):
    """A datagram that is counted and dropped."""

    counter = "dropped_malformed"


class ForgedError(WireError):
    counter = "dropped_forged"


class ReplayedError(WireError):
    counter = "dropped_replayed"


class NoMemberError(WireError):
    counter = "dropped_not_member"


class NoSessionError(WireError):
    counter = "dropped_no_session"


class NotGrantedError(WireError):
    counter = "dropped_not_granted"


class ClearError(WireError):
    counter = "dropped_clear"


class BusyError(WireError):
    counter = "dropped_handshake_rate"
