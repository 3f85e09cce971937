"""CSV and plain edge lists: one link a row, with or without a header."""

import ast
import csv
import heapq
import io
import itertools
import re
from collections.abc import Iterator

from genroutd.errors import InputError
from genroutd.topology.attributes import fold, is_blank
from genroutd.topology.builder import Map, MapBuilder, link_record
from genroutd.topology.figures import counts_only, with_unit
from genroutd.topology.formats.comments import marked_lines, marked_rows, tidy_heading
from genroutd.topology.formats.delimited import Row, lines_of, rows_of
from genroutd.topology.formats.lookalikes import chained, refuse_lookalike
from genroutd.topology.link_keys import key_of_unit, link_key

_ENDS = (
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("sourceid", "targetid"),
    ("sourcenode", "targetnode"),
    ("fromnode", "tonode"),
    ("fromnodeid", "tonodeid"),
    ("srcnid", "dstnid"),
)
_DELIMITERS = "\t;,| "
_HEAD_ROWS = 50  # A header, and the rows that show the delimiter, are looked for in these.
_FORMULA = re.compile(r"'*[-=+@]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9])")
_NUMBER = re.compile(r"[-+.0-9]")
_QUOTED = re.compile(r'"[^"]*"')
_TAIL = re.compile(r"\s[#{]")  # A comment, or networkx's attributes.
_ARROWS = frozenset({"-", "--", "->", "<->"})
_TWO_ENDS = "a row needs two nodes; start a title with #, and link a lone node to itself"


def read(text: str, builder: MapBuilder, given: str | None = None, *, sure: bool = True) -> None:
    """`given` is the user's delimiter. Unless `sure`, nobody has said that this is an edge list."""
    builder.declares_nodes = False
    if not given and (declared := re.match(r'sep=([^\n"])\n', text)):
        given = declared[1]
    text = tidy_heading(text, _ends, builder)
    delimiter = given or _delimiter(text)
    rows, marked = rows_of(text, delimiter), marked_lines(text, delimiter)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    for index, (line, cells) in enumerate(head):
        if (ends := _ends(cells)) and not _names_nodes(cells, head):
            for title_line, _ in head[:index]:
                builder.repaired("rows above the header skipped", f"line {title_line}")
            below = itertools.islice(rows_of(text, delimiter), index + 1, None)
            marked = marked_rows(marked, below, (line, cells), ends, builder)
            body = heapq.merge(itertools.chain(head[index + 1 :], rows), marked)
            _read_table((line, cells), ends, body, delimiter, builder)
            return
    if head and any(map(link_key, _keys(head[0][1]))):
        raise InputError(f"line {head[0][0]}: this header needs the columns source and target")
    if not given:
        _refuse_rival(text, delimiter, [cells for _, cells in head])
    marked = marked_rows(marked, rows_of(text, delimiter), None, (0, 1), builder)
    if marked:
        rows = iter(heapq.merge(itertools.chain(head, rows), marked))
        head = list(itertools.islice(rows, _HEAD_ROWS))
    empty = _empty_columns(head)
    head = [_without(empty, row) for row in head]
    rows = (_without(empty, row) for row in rows)
    if _starts_with_captions(head):
        builder.repaired("an unknown header skipped", f"line {head.pop(0)[0]}")
    elif _starts_with_strangers(head, text):
        builder.repaired(
            "a row that may be a header or a title read as a link", f"line {head[0][0]}"
        )
    _refuse_odd_first_row(head)
    pairs = _read_pairs(itertools.chain(head, rows), delimiter, builder)
    if not sure:
        refuse_lookalike(pairs)


def _delimiter(text: str) -> str:
    head = list(itertools.islice((s.strip() for s in lines_of(text) if s.strip()), _HEAD_ROWS))
    for line, delimiter in itertools.product(head, _DELIMITERS):
        if _ends(line.split(delimiter)) and (delimiter != " " or "," not in line):
            return delimiter
    bare = [_TAIL.split(_QUOTED.sub("q", line), 1)[0] for line in head]
    if any("\t" in line for line in bare) and not all("\t" in line for line in bare):
        bare = [line.replace("\t", " ") for line in bare]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            return delimiter
    return next((mark for mark in _DELIMITERS if any(mark in line for line in bare)), " ")


def _refuse_rival(text: str, delimiter: str, chosen: list[list[str]]) -> None:
    """Refuse rows that another delimiter would part as evenly, into other names."""
    for rival in _DELIMITERS:
        # Names often hold commas and spaces, and seldom the other delimiters.
        if rival == delimiter or (rival in ", " and delimiter not in ", "):
            continue
        try:
            head = itertools.islice(rows_of(text, rival), _HEAD_ROWS)
            other = [cells for _, cells in head]
        except InputError:
            continue
        names = [cells[:2] for cells in other]
        if not _are_links(other, rival) or names == [cells[:2] for cells in chosen]:
            continue
        if any('"' in name or _TAIL.search(name) for pair in names for name in pair):
            continue  # It has cut through quotes, attributes or a comment.
        if chained(other) or not _are_links(chosen, delimiter) or not chained(chosen):
            raise InputError(
                f"the rows can be parted at {delimiter!r} or at {rival!r}, which give different "
                "maps; say which with --delimiter"
            )


def _are_links(rows: list[list[str]], delimiter: str) -> bool:
    return bool(rows) and all(
        len(cells) == len(rows[0]) > 1
        and all(name and name == name.strip(_DELIMITERS) for name in cells[:2])
        and (delimiter != " " or all(map(_NUMBER.match, cells[2:])))
        for cells in rows
    )


def _empty_columns(head: list[Row]) -> set[int]:
    filled = {column for _, cells in head for column, cell in enumerate(cells) if cell}
    return set(range(max(filled, default=0))) - filled


def _without(empty: set[int], row: Row) -> Row:
    line, cells = row
    if any(cells[column] for column in empty if column < len(cells)):
        raise InputError(f"line {line}: a cell in a column that is empty above")
    return (line, [c for column, c in enumerate(cells) if column not in empty]) if empty else row


def _keys(cells: list[str]) -> list[str]:
    """Return the cells as a header's keys. A row with networkx's attributes is no header."""
    return [] if any("{" in cell for cell in cells) else [fold(cell) for cell in cells]


def _ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the columns of a link's two ends, if `cells` is a header."""
    keys = _keys(cells)
    for source, target in _ENDS:
        if source in keys and target in keys:
            return keys.index(source), keys.index(target)
    has_figures = any(map(link_key, keys[2:])) and not any(map(_NUMBER.match, cells[2:]))
    if has_figures and not any(map(link_key, keys[:2])):
        named = [column for column, key in enumerate(keys) if key][:2]
        return (0, 1) if any(link_key(keys[c]) for c in named) else (named[0], named[1])
    return None


def _names_nodes(cells: list[str], head: list[Row]) -> bool:
    """`Node 1,Node 2` is a header, unless other rows link those nodes."""
    names = set(cells[:2])
    if not all(re.fullmatch("node[12ab]", fold(name)) for name in names):
        return False
    linked = any(names & set(other[:2]) for _, other in head if other != cells)
    return linked and all(map(_NUMBER.match, cells[2:]))


def _starts_with_captions(head: list[Row]) -> bool:
    """Tell whether words stand above rows in which every node is a number."""
    numbered = [[cell.isdecimal() for cell in cells[:2]] for _, cells in head]
    return len(head) > 2 and not any(numbered[0]) and all(map(all, numbered[1:]))


def _starts_with_strangers(head: list[Row], text: str) -> bool:
    """Tell whether the first row's names are words that come nowhere else."""
    names = head[0][1][:2] if len(head) > 2 else []
    again = (len(re.findall(rf"(?<!\w){re.escape(name)}(?!\w)", text)) > 1 for name in names)
    return bool(names) and not any(map(str.isdecimal, names)) and not any(again)


def _refuse_odd_first_row(head: list[Row]) -> None:
    """The first row sets the number of cells, so a title there would put the blame on a link."""
    widths = [
        len(cells)
        for _, cells in head
        if not _TAIL.search(" ".join(cells)) and not _ARROWS & {*cells}
    ]
    if (
        len(widths) == len(head) > 2
        and len(set(widths[1:])) == 1
        and widths[0] not in (1, widths[1])
    ):
        raise InputError(
            f"line {head[0][0]}: {widths[0]} cells, but the rows below have {widths[1]}; "
            "start a title with #, and put quotes round names that have spaces"
        )


def _read_table(
    header: Row, ends: tuple[int, int], rows: Iterator[Row], delimiter: str, builder: MapBuilder
) -> None:
    header_line, captions = header
    keys = [fold(caption) for caption in captions]
    used = {key for key in keys if link_key(key) or key_of_unit(key) in keys}
    for index, key in enumerate(keys):
        if key in used or index in ends:
            if keys.count(key) > 1:
                raise InputError(f"line {header_line}: two columns are named {captions[index]!r}")
        elif key:
            builder.repaired("unknown columns ignored", f"line {header_line}, {captions[index]!r}")
    units: dict[str, str] = {}
    below_header = True
    for line, cells in rows:
        place = f"line {line}"
        if cells == captions:
            below_header = True
            builder.repaired("repeated headers skipped", place)
            continue
        if len(cells) > len(keys):
            raise InputError(f"{place}: {len(cells)} cells, but the header has {len(keys)}")
        cells += [""] * (len(keys) - len(cells))
        record = {
            key: _decimal(cell, place) if delimiter == ";" else cell
            for key, cell in zip(keys, cells, strict=True)
            if cell and key in used
        }
        a, b = (_unguarded(cells[end]) for end in ends)
        if below_header:
            below_header = False
            if (found := _units(place, record, named=bool(a or b))) is not None:
                units = found
                continue
        if not (a and b):
            raise InputError(f"{place}: {_TWO_ENDS}")
        figures = {key: with_unit(cell, units.get(key)) for key, cell in record.items()}
        builder.add_link(place, a, b, figures)


def _units(place: str, record: dict[str, str], *, named: bool) -> dict[str, str] | None:
    """Return each column's unit, if the row under the header holds units."""
    units = {
        key: cell.strip("()[] ")
        for key, cell in record.items()
        if link_key(key) and not is_blank(cell)
    }
    if (named and not units) or any(map(_NUMBER.match, units.values())):
        return None
    units = {key: unit for key, unit in units.items() if not counts_only(unit)}
    for key, unit in units.items():
        try:
            if known := link_key(key):
                known.parse(f"1{unit}")
        except InputError:
            raise InputError(f"{place}: {key}: {unit!r:.60} is no figure and no unit") from None
    return units


def _decimal(cell: str, place: str) -> str:
    """Semicolons come from places that write 0,5 for a half, and may write 1.000 for a thousand."""
    if _GROUPED.match(cell):
        raise InputError(f"{place}: {cell!r} is ambiguous; drop the separator or add a decimal")
    return cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell


def _read_pairs(rows: Iterator[Row], delimiter: str, builder: MapBuilder) -> list[list[str]]:
    first: Row | None = None
    pairs = []
    for line, cells in rows:
        place, record = f"line {line}", {}
        if len(cells) > 2 and cells[1] in _ARROWS:
            del cells[1]
        if len(cells) > 2 and cells[2].startswith("{"):
            cells, record = cells[:2], _dictionary(delimiter.join(cells[2:]), place)
        cells[2:] = itertools.takewhile(lambda cell: not cell.startswith("#"), cells[2:])
        if len(cells) == 1:
            raise InputError(f"{place}: {_TWO_ENDS}")
        first = first or (line, cells)
        if len(cells) != len(first[1]):
            raise InputError(
                f"{place}: {len(cells)} cells, but line {first[0]} has {len(first[1])}; "
                "an edge list has one link a row, with quotes round names that have spaces"
            )
        if len(cells) > 2:
            if delimiter == " " and not all(map(_NUMBER.match, cells[2:])):
                raise InputError(f"{place}: more than two names; quote names that have spaces")
            builder.repaired("rows with cells that no header names, which were ignored", place)
        builder.add_link(place, _unguarded(cells[0]), _unguarded(cells[1]), record)
        pairs.append(cells)
    return pairs


def _dictionary(text: str, place: str) -> dict[object, object]:
    """Read the attributes that networkx's `write_edgelist` puts after a link."""
    try:
        record = ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{place}: cannot read the attributes {text!r:.60}")
    return record


def _guarded(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if _FORMULA.match(name) else name


def _unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def write_csv(graph: Map) -> str:
    records = [(a, b, link_record(a, b, link)) for a, b, link in graph.edges(data=True)]
    keys = list(dict.fromkeys(key for _, _, record in records for key in record))
    output = io.StringIO()
    output.write(",".join(["source", "target", *keys]) + "\n")
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_guarded(a), _guarded(b), *map(record.get, keys)] for a, b, record in records)
    writer.writerows([_guarded(name)] * 2 for name in graph if not graph[name])
    return output.getvalue()


def write(graph: Map) -> str:
    def cell(name: str) -> str:
        plain = re.fullmatch(r"\w[\w.:/-]*", name)
        return name if plain else '"' + _guarded(name).replace('"', '""') + '"'

    lines = [f"{cell(a)} {cell(b)}\n" for a, b in graph.edges]
    return "".join(lines + [f"{cell(name)} {cell(name)}\n" for name in graph if not graph[name]])
