"""Reading the kernel's power supplies."""

import pytest

from genroutd.daemon.services.battery import read_level

BATTERY = {"type": "Battery", "capacity": "40"}


def supplies(directory, **described):
    for name, attributes in described.items():
        (directory / name).mkdir()
        for attribute, value in attributes.items():
            (directory / name / attribute).write_text(value + "\n")
    return directory


@pytest.mark.parametrize(
    ("described", "level"),
    [
        ({}, None),
        ({"BAT0": BATTERY}, 0.4),
        ({"BAT0": BATTERY, "AC": {"type": "Mains", "online": "0"}}, 0.4),
        ({"BAT0": BATTERY, "AC": {"type": "Mains", "online": "1"}}, None),
        ({"BAT0": BATTERY, "BAT1": BATTERY | {"capacity": "120"}}, 0.7),
        ({"BAT0": BATTERY, "BAT1": BATTERY | {"capacity": "0", "present": "0"}}, 0.4),
        ({"mouse": BATTERY | {"scope": "Device"}}, None),
        ({"BAT0": {"type": "Battery", "energy_now": "30", "energy_full": "120"}}, 0.25),
        ({"BAT0": {"type": "Battery", "charge_now": "1", "charge_full": "0"}}, None),
    ],
)
def test_auto_finds_the_systems_batteries(tmp_path, described, level):
    assert read_level("auto", supplies(tmp_path, **described)) == pytest.approx(level)


def test_one_supply_is_read_by_name_or_path(tmp_path):
    supplies(tmp_path, BAT0=BATTERY, own={"capacity": "15"}, bad={"capacity": "full"})
    assert read_level("BAT0", tmp_path) == 0.4
    assert read_level(str(tmp_path / "own")) == 0.15
    with pytest.raises(OSError, match="no battery"):
        read_level("bad", tmp_path)
    with pytest.raises(FileNotFoundError):
        read_level("BAT9", tmp_path)
