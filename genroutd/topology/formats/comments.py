"""Which lines of an edge list are comments, where the mark at their start does not settle it."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from genroutd.errors import InputError
from genroutd.topology.builder import MapBuilder
from genroutd.topology.formats.delimited import MARKS, Row, rows_of

_HEAD_LINES = 100
_MARK = re.compile(r"#+|%+|//")
_MARKED_LINE = re.compile(r"^[^\S\n]*+(?:#|%|//).*", re.MULTILINE)
_NUMBERED_LINK = re.compile(r"\s*[0-9]+\s*?([\t;,| ])\s*[0-9]+(?![^\s;,|])")
_TAIL = re.compile(r"\s[#{].*")  # A comment, or networkx's attributes.
_DELIMITERS = "\t;,| "

Ends = tuple[int, int]
EndsOf = Callable[[list[str]], Ends | None]


class _Header(NamedTuple):
    """A header that is commented out."""

    place: int
    text: str
    names_more: bool  # Than the two ends.


def tidy_heading(text: str, ends_of: EndsOf, builder: MapBuilder) -> str:
    """Uncomment a header, and blank the lines of a heading that lack their mark, as SNAP's do.

    `ends_of` finds the columns of a link's ends in a header's cells. Lines keep their numbers.
    """
    lines = text.split("\n", _HEAD_LINES)
    head = {n: s.strip() for n, s in enumerate(lines[:_HEAD_LINES]) if s.strip()}
    plain = {n: line for n, line in head.items() if not line.startswith(MARKS)}
    if any(ends_of(line.split(mark)) for line in plain.values() for mark in _DELIMITERS):
        return text
    for index, line in head.items():
        if re.match("#[;,|]", line) and ends_of(line.split(line[1])):
            lines[index] = '"#"' + line[1:]  # It is the caption of a column of row numbers.
            return "\n".join(lines)
    header = next(filter(None, (_header_above(n, head, ends_of) for n in plain)), None)
    above = header.place if header else -1
    strays = _strays(head, plain, above)
    for index in strays:
        builder.repaired("lines of the heading skipped", f"line {index + 1}")
        lines[index] = ""
    # A header that names only the ends adds nothing, and one below some links is just a comment.
    if header and header.names_more and all(n in strays for n in plain if n < above):
        lines[above] = header.text
    return "\n".join(lines)


def _header_above(row: int, head: dict[int, str], ends_of: EndsOf) -> _Header | None:
    above = max((n for n in head if n < row), default=row)
    if not (mark := _MARK.match(head[above])):
        return None
    line = head[above][mark.end() :].strip()
    for delimiter in _DELIMITERS:
        captions, cells = _split(line, delimiter), _split(head[row], delimiter)
        ends = ends_of(captions)
        # With spaces, any sentence that has `from` and `to` in it would pass for a header.
        if delimiter not in line or delimiter == " ":
            fits = ends == (0, 1) and len(captions) == len(cells)
        else:
            fits = ends is not None and len(captions) >= len(cells) > 1
        if fits:
            return _Header(above, line, len(captions) > 2 and not _TAIL.search(head[row]))
    return None


def _split(line: str, delimiter: str) -> list[str]:
    line = _TAIL.sub("", line)
    return line.split(delimiter if delimiter != " " and delimiter in line else None)


def _strays(head: dict[int, str], plain: dict[int, str], header: int) -> list[int]:
    """Return the lines that stand among the opening comments, and are not like the links."""
    links = [link for line in plain.values() if (link := _NUMBERED_LINK.match(line))]
    if 2 * len(links) <= len(plain):
        return []
    delimiter = links[-1][1]
    width = Counter(len(_split(link.string, delimiter)) for link in links).most_common(1)[0][0]

    def is_stray(number: int) -> bool:
        fits = len(_split(plain[number], delimiter)) == width
        is_numbered = bool(_NUMBERED_LINK.match(plain[number]))
        return not (fits and is_numbered) if number < header else not (fits or is_numbered)

    strays = list(itertools.takewhile(is_stray, plain))
    first_link = min(plain.keys() - strays, default=0)
    return strays if any(n not in plain for n in head if n < first_link) else []


def marked_rows(
    marked: list[Row], others: Iterable[Row], header: Row | None, ends: Ends, builder: MapBuilder
) -> list[Row]:
    """Return those of the `marked` lines that are links, such as `#1,#2`, and not comments.

    The names in the `others` decide. A line that is left out, but could be a link, is noted.
    """
    marked = [row for row in marked if all(row[1][end : end + 1] not in ([], [""]) for end in ends)]
    if not marked:
        return []
    names, widths, is_numbered = set[str](), set[int](), False
    for _, cells in others:
        names.update(cells[end] for end in ends if end < len(cells))
        widths.add(len(cells))
        is_numbered |= cells[0].isdecimal()
    if header:
        marked = [row for row in marked if row[0] > header[0] and len(row[1]) <= len(header[1])]
    elif widths:
        marked = [row for row in marked if len(row[1]) in widths]
    # A header shows that the file is a table, where a mark after the first cell is in a name.
    all_names = names | {cells[end] for _, cells in marked for end in ends if header and end}
    initials = {name[:1] for name in all_names if header}
    links = []
    for line, cells in marked:
        first, bare = cells[0], _MARK.sub("", cells[0], 1)
        is_prose = not bare[:1].isalnum()
        is_commented_out = bare in all_names or (bare.isdecimal() and is_numbered)
        is_like_a_name = re.fullmatch("#[0-9]+", first) or first[0] in initials
        if first in all_names or (is_like_a_name and not is_prose and not is_commented_out):
            links.append((line, cells))
        elif not is_prose or (header and cells[max(ends)] in names):
            what = "rows taken as comments; put quotes round a name that starts with #, % or //"
            builder.repaired(what, f"line {line}")
    return links


def marked_lines(text: str, delimiter: str) -> list[Row]:
    """Return the lines that start with a comment's mark, as rows of cells."""
    rows, line, counted = [], 1, 0
    for match in _MARKED_LINE.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        with contextlib.suppress(InputError):  # Prose need not close its quotes.
            rows += [(line, cells) for _, cells in rows_of(match[0].strip(), delimiter, marks=())]
    return rows
