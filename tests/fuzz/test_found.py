from pathlib import Path

import pytest

from tests.fuzz.targets import TARGETS

FOUND = Path(__file__).with_name("found")


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_its_seeds_and_all_that_once_broke_it(name):
    target = TARGETS[name]()
    seeds = target.seeds()
    assert seeds
    for seed in seeds:
        target(seed)
    for path in sorted(FOUND.glob(f"{name}/*")):
        print(path)
        TARGETS[name]()(path.read_bytes())
