"""Link tables in CSV or TSV, as spreadsheets and people save them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from io import StringIO
from itertools import zip_longest

from qosrouted.formats.attributes import METRICS, meaning, squeezed
from qosrouted.formats.builder import Builder
from qosrouted.formats.reading import Hints, Notes, Reading
from qosrouted.formats.source import Source
from qosrouted.network.errors import InputError, located, printable, quoted

_SEPARATORS = ",;\t| "
_TITLE_LINES = 100
_NOUN = "(?:node|router|site|device|host|switch|city|end|endpoint|name|id)"
_FROM = re.compile(f"{_NOUN}?(?:from|source|src|origin|start|local|a|u){_NOUN}?|{_NOUN}1")
_TO = re.compile(f"{_NOUN}?(?:to|target|destination|dest|dst|end|remote|b|z|v){_NOUN}?|{_NOUN}2")

_NUMBER = re.compile(r"[0-9.,](?:[0-9.,]|[ '\u2019\u00a0\u202f](?=[0-9]{3}(?![0-9])))*")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([^0-9])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,][0-9]*)?")
_FRACTION = re.compile(r"[0-9]*([.,])[0-9]+")


@dataclass(frozen=True, slots=True)
class _Header:
    line: int
    separator: str
    titles: list[str]
    ends: tuple[int, int]


def read(source: Source, hints: Hints) -> Reading:
    lines = source.text.split("\n")
    header = _find_header(source, lines)
    rows = list(_rows(source, header, "\n".join(lines[header.line :])))
    if rows and (titles := _titles_with_units(header, rows[0][1])):
        header, rows = replace(header, titles=titles), rows[1:]
    _refuse_a_link_for_a_header(source, header, (cells for _, cells in rows))
    columns = {index: title for index, title in enumerate(header.titles) if index not in header.ends}
    with located(source.at(header.line)):
        numeric = _numeric_columns(columns)
    marks = _decimal_marks(cells[index] for _, cells in rows for index in numeric if index < len(cells))
    builder = Builder(source.name, hints)
    for place, cells in rows:
        with located(place):
            a, b = _ends(header, cells)
            attributes = {}
            for index, cell in enumerate(cells):
                if cell and index in numeric:
                    attributes[columns[index]] = _plain_number(cell, marks, header.separator, builder.notes)
                elif cell and index in columns:
                    attributes[columns[index]] = cell
        builder.mention(place, a, b)
        builder.link(place, a, b, attributes, directed=False)
    builder.infer_directions()
    return builder.finish(source.stem)


def _find_header(source: Source, lines: list[str]) -> _Header:
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for separator in _SEPARATORS:
            try:
                titles = _cells(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
            except csv.Error:
                continue
            words = [squeezed(title) for title in titles]
            starts = [index for index, word in enumerate(words) if _FROM.fullmatch(word)]
            stops = [index for index, word in enumerate(words) if _TO.fullmatch(word)]
            if not starts or not stops or (separator == " " and (starts[0], stops[0]) != (0, 1)):
                continue  # between spaces, "from" and "to" further on are words of a title
            if len(starts) > 1 or len(stops) > 1:
                rivals = " and ".join(quoted(titles[index]) for index in max(starts, stops, key=len)[:2])
                raise InputError(f"{source.at(number)}: columns {rivals} name the same end; rename one")
            return _Header(number, separator, titles, (starts[0], stops[0]))
    raise InputError(
        f"{source.name}: this is not a network in a known format. "
        'A table of links needs a header that names both ends, like "from,to,delay_ms"'
    )


def _refuse_a_link_for_a_header(source: Source, header: _Header, rows: Iterable[list[str]]) -> None:
    """In a table with no header, a first link like "A B" or "node1,node2" would pass for one, and be lost."""
    names = {title for title in (header.titles[index] for index in header.ends) if len(title) == 1 or title[-1] in "12"}
    if any(meaning(title) for index, title in enumerate(header.titles) if index not in header.ends):
        return
    if any(cells[index] in names for cells in rows for index in header.ends if index < len(cells)):
        cause = 'this could be the header or a link; name the columns, like "from,to", in a line of their own'
        raise InputError(f"{source.at(header.line)}: {cause}")


def _cells(row: list[str]) -> list[str]:
    """Trim the cells, and drop the empty ones at the end."""
    cells = [cell.replace("\ufeff", "").replace("\u200b", "").strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return [cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in cells]


def _titles_with_units(header: _Header, cells: list[str]) -> list[str] | None:
    """Join a row of units to the titles above it. Such a row names no router and holds no digit."""
    if any(cells[index] for index in header.ends if index < len(cells)) or re.search("[0-9]", "".join(cells)):
        return None
    titles = []
    for title, cell in zip_longest(header.titles, cells[: len(header.titles)], fillvalue=""):
        known = meaning(title)
        unit = cell.strip("()[]-")
        titles.append(f"{title} ({unit})" if unit and known and not known.unit else title)
    return titles


def _numeric_columns(columns: dict[int, str]) -> set[int]:
    owners: dict[str, int] = {}
    for index, title in columns.items():
        known = meaning(title)
        if known and known.field.removeprefix("reverse ") in METRICS:
            first = owners.setdefault(known.field, index)
            if first != index:
                both = f"{quoted(columns[first])} and {quoted(title)}"
                raise InputError(f"columns {both} both give the {known.field}; rename one")
    return set(owners.values())


def _rows(source: Source, header: _Header, body: str) -> Iterator[tuple[str, list[str]]]:
    if header.separator != " ":
        body = re.sub(f'" ++(?=[{header.separator}\n]|$)', '"', body)  # csv allows no padding there
    reader = csv.reader(StringIO(body), delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for cells in map(_cells, reader):
            row = header.separator.join(cells)
            is_comment = row.startswith("# " if len(cells) > 1 else "#")  # "#1" may be a router
            if cells and not is_comment and cells != header.titles:
                yield source.at(line), cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        cause = f"a quote is misplaced or a cell too long ({printable(str(error))})"
        raise InputError(f"{source.at(line)}: {cause}") from None


def _ends(header: _Header, cells: list[str]) -> list[str]:
    if len(cells) > len(header.titles):
        raise InputError(
            f"the row has {len(cells)} cells and the header {len(header.titles)}; "
            f"put quotes around a cell that holds {quoted(header.separator)}"
        )
    for index in header.ends:
        if index >= len(cells) or not cells[index]:
            raise InputError(f"the row names no router under {quoted(header.titles[index])}")
    return [" ".join(cells[index].split()) for index in header.ends]


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells use, beyond doubt, before a fraction."""
    numbers = (match[0] for match in map(_NUMBER.match, cells) if match)
    fractions = (_FRACTION.fullmatch(number) for number in numbers if not _EITHER_WAY.fullmatch(number))
    return {fraction[1] for fraction in fractions if fraction}


def _plain_number(cell: str, marks: set[str], separator: str, notes: Notes) -> str:
    """Rewrite "1.234,5 ms" as "1234.5 ms". What "1,234" means, only the other cells can tell."""
    match = _NUMBER.match(cell)
    if match is None:
        return cell
    number, unit = match[0], cell[match.end() :]
    if _EITHER_WAY.fullmatch(number):
        mark = number[-4]
        if mark == "." and not marks:
            if separator == ";":
                notes.add('a point before three digits, as in "1.234", was read as a decimal point')
        elif len(marks) == 1 and mark not in marks:
            notes.add(f'"1{mark}234" was read as 1234, since other cells mark their fractions differently')
            number = number.replace(mark, "")
        elif marks != {mark}:
            whole, fraction = number.replace(mark, ""), f"{number}0"
            raise InputError(f"{quoted(cell)} could be thousands or a fraction; write {whole} or {fraction}")
    elif grouped := _GROUPED.fullmatch(number):
        number = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    return number.replace(",", ".") + unit if number.count(",") == 1 else number + unit
