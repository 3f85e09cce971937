"""One line of the doctor's report."""

from typing import NamedTuple

# A problem is traffic that cannot pass, or that is going round a fault.
OK, WARNING, PROBLEM = "ok", "warning", "problem"


class Finding(NamedTuple):
    level: str
    subject: str
    text: str


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
