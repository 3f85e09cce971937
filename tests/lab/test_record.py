import json
import os
import shlex

import pytest

from genroutd.errors import GenroutdError, InputError
from genroutd.lab import Router, record
from genroutd.lab.linux import Process
from genroutd.lab.record import Link, Node, Record
from genroutd.lab.supervisor import foreign

NAME = "it's $(a) {ip}"


@pytest.fixture
def saved(tmp_path):
    nodes = [
        Node(NAME, 0, "ns-0", 1, tmp_path / "0", position=(1.0, 2.0), process=Process(5, 6)),
        Node("b", 1, "ns-1", 2, tmp_path / "1", arguments=["--x"]),
    ]
    made = Record("lab", "ab", tmp_path, False, False, Router("r"), [], {}, Process(3, 4))
    made.nodes = {node.name: node for node in nodes}
    made.links = {frozenset((NAME, "b")): Link(NAME, "b", loss=0.5)}
    made.save()
    return made


def test_a_record_reads_back_as_it_was_saved(saved):
    assert record.load(saved.directory) == saved


def test_a_newer_format_is_refused(saved):
    (saved.directory / "record.json").write_text(json.dumps({"version": record.VERSION + 1}))
    with pytest.raises(GenroutdError, match="needs a newer genroutd"):
        record.load(saved.directory)


@pytest.mark.parametrize("text", ["", "[]", "null", '{"version": 1}', '{"version": "x"}'])
def test_a_damaged_record_says_how_to_clean_up(tmp_path, text):
    (tmp_path / "record.json").write_text(text)
    with pytest.raises(record.DamagedRecord, match="lab down"):
        record.load(tmp_path)


@pytest.mark.parametrize("name", ["", "..", "a/b", "-x", "a b", "a\n", "x" * 41])
def test_a_testbed_name_cannot_leave_its_directory(name):
    with pytest.raises(InputError):
        record.directory_of(name)


def test_a_reused_pid_is_not_taken_for_the_process():
    own = Process.of(os.getpid())
    assert own.alive
    assert not own._replace(started=own.started + 1).alive


def test_a_name_stays_one_word_in_a_start_command(saved):
    command = foreign.expand("r {name} {interfaces} {ip} ${name} {x}", saved, saved.nodes[NAME])
    assert shlex.split(command) == ["r", NAME, "mesh1", "fd6c:6162::1", "${name}", "{x}"]


@pytest.mark.parametrize(
    ("output", "ip"),
    [
        ("3: tun0    inet6 200:1a::5/7 scope global", "200:1a::5"),
        ("12:30:01 link 02:67:00:01:00:00 fe80::1 ::1 FD00::0A\n", "fd00::a"),
        ("error: not yet", None),
    ],
)
def test_an_address_is_found_in_a_command_s_output(output, ip):
    assert foreign.find_ip(output) == ip
