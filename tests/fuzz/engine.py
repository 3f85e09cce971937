"""Run one target under atheris: `python -m tests.fuzz.engine TARGET SECONDS`.

Each distinct fault is saved in tests/fuzz/found, where it is a test from then on.
"""

import hashlib
import sys
import traceback
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["genroutd"], enable_loader_override=False):
    from tests.fuzz.targets import TARGETS

FOUND = Path(__file__).with_name("found")
WORK = Path(__file__).parents[2] / ".fuzz"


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
    atheris.Setup([sys.argv[0], *flags, "-max_len=4096", str(corpus)], test)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
