"""Run one target under atheris: `python -m tests.fuzz.engine TARGET SECONDS`.

Each distinct fault is saved in tests/fuzz/found, where it is a test from then on.
"""

import contextlib
import hashlib
import random
import sys
import traceback
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["genroutd"], enable_loader_override=False):
    from tests.fuzz.targets import ITEM, TARGETS

FOUND = Path(__file__).with_name("found")
WORK = Path(__file__).parents[2] / ".fuzz"
EDGES = [None, True, False, -1, 0.5, "", b"", [], [[]], {}, *range(4), 255, 4095, 60_000]
EDGES += [2**bits + step for bits in (16, 31, 32, 63, 64) for step in (-2, -1)] + [2**32, 2**63]


def change_one_field(value, rng):
    if isinstance(value, list) and value and rng.random() < 0.85:
        at = rng.randrange(len(value))
        return [*value[:at], change_one_field(value[at], rng), *value[at + 1 :]]
    if isinstance(value, list) and rng.random() < 0.7:
        return rng.choice([value[1:], value[:-1], value * 2, [*value, rng.choice(EDGES)]])
    if isinstance(value, bytes) and rng.random() < 0.9:
        return atheris.Mutate(value, len(value) + 32)
    if type(value) is int and 0 <= value < 2**63 and rng.random() < 0.5:
        return value + rng.choice((-1, 1, 2))
    return rng.choice(EDGES)


def mutate_wire(data, max_size, seed):
    """Changed bytes are seldom msgpack, so an item is often changed field by field."""
    rng = random.Random(seed)
    if data[:1] == bytes([ITEM]) and rng.random() < 0.7:
        with contextlib.suppress(ValueError, TypeError):
            item = change_one_field(msgpack.unpackb(data[1:]), rng)
            return (data[:1] + msgpack.packb(item))[:max_size]
    return atheris.Mutate(data, max_size)


def main(name, seconds):
    target, places = TARGETS[name](), set()
    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for seed in target.seeds():
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)

    def test(data):
        try:
            target(data)
        except Exception as error:
            reproducer = target.reproducer(data)
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (frame.filename, frame.lineno) not in places:
                places.add((frame.filename, frame.lineno))
                path = FOUND / name / hashlib.sha1(reproducer).hexdigest()[:12]
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(reproducer)
                print(f"{traceback.format_exc()}FOUND {path}", flush=True)

    flags = f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={WORK}/{name}-"
    mutator = {"custom_mutator": mutate_wire} if name.startswith("wire") else {}
    atheris.Setup([sys.argv[0], *flags, "-max_len=4096", str(corpus)], test, **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
