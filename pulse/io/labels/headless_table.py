"""A table with no header. It is read only where its cells show which column is which."""

import re
from collections import Counter

from pulse.io.folders import has_media_suffix
from pulse.io.labels.content import LabelFile, Labels, NotLabels
from pulse.io.labels.roles import Roles, names_stems, read_events
from pulse.io.labels.sheet import (
    DELIMITERS,
    SEARCHED_ROWS,
    Sheet,
    cells_of,
    line_number,
    sheet_below,
)
from pulse.io.labels.times import parse_time

DURATION_HINT = (
    " or, if that is a duration in a table with no header, pass '--columns start,duration,label'"
)
# A letter a cell: f for a file, n for a number, t for text. Two more numbers are frequencies.
_LAYOUT = re.compile(r"(ft?)?nn(?:(?P<band>nn)t|t[tn]*|(?P<numeral>n))?")
_LOWEST_TOP_HZ = 20


def read(file: LabelFile) -> Labels | None:
    for delimiter in DELIMITERS:
        rows = [(where, cells_of(line, delimiter)) for where, line in file.rows[:SEARCHED_ROWS]]
        timed = [(where, cells) for where, cells in rows if "nn" in _kinds(cells)]
        if 2 * len(timed) >= len(rows) or any(_kinds(cells).startswith("f") for _, cells in timed):
            break
    else:
        return None
    kinds = Counter(_kinds(cells) for _, cells in timed)
    layout = max(kinds, key=lambda text: (len(text), kinds[text]))
    first = _kinds(rows[0][1])
    has_title = set(first) == {"t"}
    after = line_number(rows[0][0]) if has_title else 0
    width = max(len(cells_of(line, delimiter)) for _, line in file.rows)
    sheet = sheet_below(file, after, delimiter, [f"column {n + 1}" for n in range(width)])
    has_unknown_header = has_title and len(first) >= len(layout)
    if has_unknown_header or not (roles := _roles(sheet, layout, delimiter)):
        raise NotLabels(
            f"{timed[0][0]}: no known header says which column is the start, and which the end or "
            "the duration; name them in order, as in '--columns start,-,duration,label'"
        )
    return read_events(sheet, roles, hint=DURATION_HINT)


def _kinds(cells: list[str]) -> str:
    letters = (
        "f" if has_media_suffix(cell) else "t" if parse_time(cell) is None else "n"
        for cell in cells
    )
    filled = max((number for number, cell in enumerate(cells, 1) if cell), default=0)
    return "".join(letters)[:filled]


def _roles(sheet: Sheet, layout: str, delimiter: str) -> Roles | None:
    if layout.startswith("tnnt") and names_stems(sheet, sheet.columns[0]):
        layout = f"f{layout[1:]}"
    if not (match := _LAYOUT.fullmatch(layout.removesuffix("f") if layout[0] == "n" else layout)):
        return None
    start, end, *rest = sheet.columns[layout.index("n") : match.end()]
    # The same end in every row is a duration.
    if len(set(sheet.values(end))) == 1 < len(set(sheet.values(start))):
        return None
    # Whole numbers between commas may be the halves of decimals.
    is_whole = delimiter == "," and all(map(str.isdigit, sheet.values(start) + sheet.values(end)))
    if match["numeral"] and (is_whole or not all(map(str.isdigit, sheet.values(rest[0])))):
        return None
    if match["band"]:
        bands = [[parse_time(row[name]) or 0 for name in rest[:2]] for row in sheet.rows]
        if is_whole or any(high <= max(low, _LOWEST_TOP_HZ) for low, high in bands):
            return None
        rest = rest[2:]
    file = sheet.columns[layout.index("f")] if "f" in layout else None
    texts = [*rest, *sheet.columns[1 : layout.index("n")]]
    return Roles(start, end, file=file, label=texts[0] if texts else None)
