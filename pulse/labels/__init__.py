"""Read event labels, in a form that is told by content.

A form is a function of a `LabelFile`, which returns None if the file is not of that form.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pulse.io.text import names_as_evidence, read_lines
from pulse.labels.content import Expected, LabelFile, Labels, NotLabels
from pulse.labels.generic_formats import (
    read_headed_table,
    read_headless_table,
    read_named_columns,
    read_one_hot,
)
from pulse.labels.speech_formats import read_rttm, read_textgrid
from pulse.labels.tags import read_tags
from pulse.labels.tool_formats import (
    read_audacity,
    read_few_shot,
    read_kaleidoscope,
    read_raven,
    read_sonic_visualiser,
)

#: The forms with times, in the order in which they are tried.
FORMS: dict[str, Callable[[LabelFile], Labels | None]] = {
    "Praat TextGrid": read_textgrid,
    "RTTM": read_rttm,
    "table with --columns": read_named_columns,
    "Sonic Visualiser": read_sonic_visualiser,
    "Raven": read_raven,
    "Kaleidoscope": read_kaleidoscope,
    "DCASE few-shot": read_few_shot,
    "table with a column for each class": read_one_hot,
    "table": read_headed_table,
    "Audacity": read_audacity,
    "table with no header": read_headless_table,
}
_CHECKED_LINES = 200
# Copied text may bring a Markdown fence from a web page, or colour codes from a terminal.
_PASTED = re.compile(r"^```.*|\x1b\[[\d;]*m")


def read_labels(
    path: Path,
    label_column: str | None = None,
    columns: str | None = None,
    expected: Expected | None = None,
) -> Labels:
    """`columns` is as for `--columns`."""
    file = LabelFile(path, [], label_column, columns, expected or Expected())

    def check_start(lines: list[str]) -> None:
        # Names that are not ASCII are not decoded yet.
        if f"{label_column}{columns}".isascii():
            _read(replace(file, lines=lines[:_CHECKED_LINES], is_whole=False))

    def evidence(text: str) -> int:
        names = [*file.expected.foreign_names, path.name, label_column or "", columns or ""]
        return names_as_evidence(names)(text)

    return _read(replace(file, lines=read_lines(path, evidence=evidence, check_start=check_start)))


def _read(file: LabelFile) -> Labels:
    file = replace(file, lines=[_PASTED.sub("", line) for line in file.lines])
    if not file.rows:
        return Labels({None: []}, form="empty")
    if (labels := read_tags(file)) is not None:
        return labels
    for form, read in FORMS.items():
        if (labels := read(file)) is not None:
            return replace(labels, form=form)
    if markup := re.match(r'\s*(?:([{[]\s*(?:["{[]|$))|<[?!a-zA-Z])', file.rows[0][1]):
        raise NotLabels(
            f"{file.path}: {'JSON' if markup[1] else 'XML or HTML'} labels are not read; export "
            "them as CSV or tab-delimited text, with a row for each event or file"
        )
    if file.columns:
        raise NotLabels(f"{file.path}: has no rows that fit '--columns {file.columns}'")
    raise NotLabels(
        f"{file.path}: not Audacity, Raven or other known labels; if it is a table, name its "
        "columns, as in '--columns file,start,end,label' or '--columns start=Beginn,end=Ende', "
        "or '--columns file=Datei,label=Art' for tags"
    )
