"""Text as numbered lines, and as rows of cells."""

import csv
import re
from collections.abc import Iterator

from genroutd.errors import InputError

MAX_LINE = 100_000
MARKS = ("#", "%", "//")  # What a comment starts with.

Row = tuple[int, list[str]]  # A line number and its cells.


def lines_of(text: str, marks: tuple[str, ...] = MARKS) -> Iterator[str]:
    """Yield every line, with comments and Excel's `sep=` as blank ones."""
    for number, match in enumerate(re.finditer(r"[^\n]+\n?|\n", text), 1):
        line = match[0]
        if len(line) > MAX_LINE:
            raise InputError(f"line {number}: longer than the limit of {MAX_LINE:,} characters")
        skip = line.lstrip().startswith(marks) or (number == 1 and line[:4] == "sep=")
        yield "\n" if skip else line


def rows_of(text: str, delimiter: str, marks: tuple[str, ...] = MARKS) -> Iterator[Row]:
    lines = lines_of(text, marks)
    if delimiter == " ":
        lines = (" ".join(line.split()) if '"' not in line else line.strip() for line in lines)
    else:
        # The csv module takes a space after a closing quote as a mistake.
        padding = re.compile(rf'" ++(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: bad quoting: {error}") from None


def numbered_lines(text: str) -> Iterator[tuple[str, str]]:
    """Yield the place and text of each line that is neither blank nor a comment."""
    for number, line in enumerate(lines_of(text), 1):
        if line := line.strip():
            yield f"line {number}", line
