"""The kinds of item in an exchange. An item is an array whose first field is its kind."""

from enum import IntEnum


class Item(IntEnum):
    # Records: state that is resent until it arrives. A newer value replaces a waiting one.
    PROFILE = 0
    EPOCH = 1
    CANDIDATES = 2
    FOUNDERS = 3
    CHROMOSOME = 4
    DIGITS = 5
    SUMMARY_0 = 6
    SUMMARY_1 = 7
    GROUPS = 8
    PREFIXES_BELOW = 9
    PREFIXES_ABOVE = 10
    TOLL = 12
    TURN = 13
    NEIGHBOURHOOD = 14
    RECEIPT = 15
    QUALITY = 40
    TREES = 41
    SUBTREE = 42
    MESH = 43
    ROUND = 44
    MARKS = 45
    REVOKED_PAGES = 46
    REVOKED = 47
    STATEMENT = 50
    # Reliable messages: resent until they arrive, in order.
    LOOKUP = 16
    ANSWER = 17
    ROUTED = 18
    DETAINED = 19
    RECHECK = 20
    ROOM = 21
    ALARM = 22
    BILL = 24
    JAM = 25
    SCOUT = 26
    REPORT = 27
    INTRODUCE = 28
    INTRODUCED = 29
    PART = 48
    RENEWAL = 49
    # Sent once.
    GENE = 32
    QUERY = 33
    ARRIVED = 34
    TALLIED = 35


class Message(IntEnum):
    """What the payload of a packet of kind MESSAGE is. It too is an array."""

    NOTICE = 0
    TRACED = 1
    CHECK = 2
    HELD = 3
    ABOUT = 5  # Release 0.2 uses 4.
    INITIATE = 6
    RESPOND = 7
    CONFIRM = 8
    QUESTION = 9


class Statement(IntEnum):
    """What is said of a private mesh's members. One may rest on those of an earlier kind."""

    CHARTER = 0
    KEPT = 1
    REVOCATION = 2
    CHANGE = 3
    CLAIM = 4


def is_notice(message: bytes) -> bool:
    return message[1:2] == bytes([Message.NOTICE])  # The kind follows the array's byte of header.
