"""ns-2 movement traces, as setdest and BonnMotion write them."""

import math
import os
import re
from collections import defaultdict

from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.topology.attributes import MAX_COORDINATE
from genroutd.topology.mobility import MAX_POSITIONS, Point, Track
from genroutd.units import parse_number

MAX_BYTES = 200_000_000

_TIMED = re.compile(r'\$ns_? at (\S+) ["{](.*)["}]')
_COMMAND = re.compile(r"\\?\$node_\( ?([0-9]{1,9}) ?\) (set [xyz]_|setdest) (.*)")
_OPENING = re.compile(r"(?:\s++|#.*+|set god_ .*+)*+\$(?:node_|ns_?|god_)[ (]", re.IGNORECASE)

Command = tuple[float, str, list[float]]  # Time, verb and arguments.


def read_trace(path: str | os.PathLike[str]) -> dict[str, Track]:
    """Return each node's track, by the node's number as text."""
    starts: dict[int, dict[str, float]] = defaultdict(dict)
    commands: dict[int, list[Command]] = defaultdict(list)
    first_lines: dict[int, int] = {}
    count = 0
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        try:
            parsed = _parse(line)
            if (count := count + (parsed is not None)) > MAX_POSITIONS:
                raise InputError(f"more than the limit of {MAX_POSITIONS:,} commands")
        except InputError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        if parsed:
            node, (time, verb, values) = parsed
            first_lines.setdefault(node, number)
            if time == 0 and verb != "setdest":
                starts[node][verb] = values[0]
            elif verb != "set z_":
                commands[node].append((time, verb, values))
    if not first_lines:
        raise InputError(f"{path}: no nodes; expected lines such as: $node_(0) set X_ 150.0")
    tracks = {}
    for node, number in sorted(first_lines.items()):
        if not {"set x_", "set y_"} <= starts[node].keys():
            raise InputError(f"{path}: line {number}: node {node} has no X_ and Y_ to start from")
        tracks[str(node)] = _track((starts[node]["set x_"], starts[node]["set y_"]), commands[node])
    return tracks


def refuse_trace(text: str, name: str, expected: str) -> None:
    """Say where a trace belongs, if one was given in the place of another file."""
    if _OPENING.match(text):
        raise InputError(
            f"this is an ns-2 trace of movement, and not {expected}; write a scenario whose "
            f'[mobility] has model = "ns2" and file = "{name}", and give that with --scenario'
        )


def _parse(line: str) -> tuple[int, Command] | None:
    # The god object holds hop counts that setdest worked out for its own radio range.
    text = " ".join(line.partition("#")[0].lower().split()).rstrip("; ")
    if not text or any(word in text for word in ("$god_", "set god_", "initial_node_pos")):
        return None
    timed = _TIMED.fullmatch(text)
    command = _COMMAND.fullmatch(timed[2].strip() if timed else text)
    if not command:
        raise InputError(f"expected a node's `set X_` or `setdest`, not {line.strip()!r:.80}")
    time = parse_number(timed[1]) if timed else 0.0
    values = [parse_number(word) for word in command[3].split()]
    if len(values) != (3 if command[2] == "setdest" else 1):
        raise InputError("`setdest` takes x, y and a speed, and `set` takes one number")
    if time < 0 or (command[2] == "setdest" and values[2] < 0):
        raise InputError("a time or a speed is negative")
    if max(time, *map(abs, values)) > MAX_COORDINATE:
        raise InputError(f"a number is past the limit of {MAX_COORDINATE:g}")
    return int(command[1]), (time, command[2], values)


def _track(start: Point, commands: list[Command]) -> Track:
    track = [(0.0, *start)]
    for time, verb, values in sorted(commands, key=lambda command: command[0]):
        x, y = _halt(track, time)
        if verb != "setdest":
            track.append((time, values[0], y) if verb == "set x_" else (time, x, values[0]))
        elif values[2] > 1e-12:
            track.append((time + math.dist((x, y), values[:2]) / values[2], values[0], values[1]))
    return track


def _halt(track: Track, time: float) -> Point:
    """End the track at `time`: a new command cuts short the leg that is under way."""
    end, x, y = track[-1]
    if end > time:
        track.pop()
        begin, from_x, from_y = track[-1]
        share = (time - begin) / (end - begin)
        x, y = from_x + (x - from_x) * share, from_y + (y - from_y) * share
    track.append((time, x, y))
    return x, y
