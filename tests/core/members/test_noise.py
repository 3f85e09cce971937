import random

import pytest

from genroutd.core.members import cipher, noise
from genroutd.core.members.cipher import WINDOW, Cipher, ReplayWindow
from genroutd.wire import ForgedError, ReplayedError

# The published vector for Noise_IX_25519_AESGCM_SHA256, from the cacophony project (public domain).
PROLOGUE = bytes.fromhex("4a6f686e2047616c74")
INITIATOR = (
    "e61ef9919cde45dd5f82166404bd08e38bceb5dfdfded0a34c8df7ed542214d1",
    "893e28b9dc6ca8d611ab664754b8ceb7bac5117349a4439a6b0569da977c464a",
)
RESPONDER = (
    "4a3acbfdb163dec651dfa3194dece676d437029c62a408b4c5ea9114246e4893",
    "bbdb4cdbd309f1a1f2e1456967fe288cadd6f712d65dc7b7793d5e63da6b375b",
)
MESSAGES = [
    (
        "4c756477696720766f6e204d69736573",
        "ca35def5ae56cec33dc2036731ab14896bc4c75dbb07a61f879f8e3afa4c79446bc3822a2aa7f4e6"
        "981d6538692b3cdf3e6df9eea6ed269eb41d93c22757b75a4c756477696720766f6e204d69736573",
    ),
    (
        "4d757272617920526f746862617264",
        "95ebc60d2b1fa672c1f46a8aa265ef51bfe38e7ccb39ec5be34069f14480884381f5e7fd3177b25f"
        "05504a881c3d9abb4ceaa6e8ab72f7925bc1ecee7f533d4d83453c68b45114148f3d11c0281c8990"
        "6e4c23267b3d038eeb789a7ade71edd08ef12236e741eda973e5baba4bc005",
    ),
    ("462e20412e20486179656b", "60faff0c912ae6003ff00295f240b28e8f68f3442e26661701cd7f"),
    ("4361726c204d656e676572", "746cac398c37a680d8ee7836a7826a164383f562bcac347bbde807"),
    (
        "4a65616e2d426170746973746520536179",
        "4b5e9102aea574262f84bcb6bb32ff74447d843d389811990b5a55bd450708f2fc",
    ),
    (
        "457567656e2042f6686d20766f6e2042617765726b",
        "c70aa2cb23b02335b30b44e46da0c9ec2569bfaf389431a92566c794787ce9c7702d7f7bdb",
    ),
]
PAYLOADS, EXPECTED = (
    [bytes.fromhex(text) for text in side] for side in zip(*MESSAGES, strict=True)
)


def pairs(secrets):
    return [noise.KeyPair(bytes.fromhex(secret)) for secret in secrets]


def handshake():
    initiator = noise.Initiator(PROLOGUE, *pairs(INITIATOR), PAYLOADS[0])
    return initiator, *noise.respond(PROLOGUE, *pairs(RESPONDER), initiator.first, PAYLOADS[1])


def ciphers():
    initiator, second, keys = handshake()
    return Cipher(initiator.finish(second)[1]), Cipher(keys)


def test_the_published_vector():
    initiator, second, their_keys = handshake()
    assert [initiator.first, second] == EXPECTED[:2]
    assert noise.read_first(initiator.first) == (pairs(INITIATOR)[0].public, PAYLOADS[0])
    heard, our_keys = initiator.finish(second)
    assert heard == (pairs(RESPONDER)[0].public, PAYLOADS[1])
    sender, receiver = Cipher(our_keys), Cipher(their_keys)
    for payload, expected in zip(PAYLOADS[2:], EXPECTED[2:], strict=True):
        sealed = sender.seal(payload, b"")
        assert sealed[8:] == expected
        assert receiver.unseal(sealed, b"") == payload
        sender, receiver = receiver, sender


def test_a_changed_answer_changes_nothing_and_a_true_one_works_once():
    initiator, second, _ = handshake()
    flipped = [
        second[:at] + bytes([second[at] ^ 1]) + second[at + 1 :] for at in range(len(second))
    ]
    for bad in [*flipped, *(second[:at] for at in range(len(second))), bytes(len(second))]:
        with pytest.raises(ForgedError):
            initiator.finish(bad)
    initiator.finish(second)
    with pytest.raises(ForgedError):
        initiator.finish(second)


def test_a_datagram_that_is_changed_or_repeated_is_refused():
    sender, receiver = ciphers()
    sealed = sender.seal(b"text", b"context")
    for at in range(len(sealed)):
        with pytest.raises(ForgedError):
            receiver.unseal(sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :], b"context")
    with pytest.raises(ForgedError):
        receiver.unseal(sealed, b"another")
    assert receiver.unseal(sealed, b"context") == b"text"
    with pytest.raises(ReplayedError):
        receiver.unseal(sealed, b"context")


def test_keys_change_as_they_are_used_and_late_datagrams_still_open(monkeypatch):
    monkeypatch.setattr(cipher, "GENERATION_BITS", 3)
    sender, receiver = ciphers()
    sealed = [sender.seal(bytes([number]), b"") for number in range(40)]
    for number in (0, 9, 7, 17, 8, 30, 39, 25):
        assert receiver.unseal(sealed[number], b"") == bytes([number])
    with pytest.raises(ForgedError):
        receiver.unseal(sealed[1], b"")  # Its key has been forgotten.


@pytest.mark.parametrize("seed", range(3))
def test_the_window_takes_each_counter_once_unless_it_is_too_late(seed):
    rng, window, taken, highest = random.Random(seed), ReplayWindow(), set(), -1
    for _ in range(3000):
        step = rng.choice((1, 1, 3, 50, WINDOW - 1, WINDOW, WINDOW + 1, 2**40))
        counter = max(0, highest + rng.choice((step, -step, -rng.randrange(9))))
        new = counter not in taken and counter > highest - WINDOW
        assert window.accept(counter) == new
        if new:
            taken.add(counter)
            highest = max(highest, counter)
