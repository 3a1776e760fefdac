"""Choose the held-out recordings from a column of folds or splits."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pulse.errors import PulseError, some
from pulse.labels.content import folded
from pulse.labels.sheets import name_and_unit

FOLD, SPLIT_COLUMNS = "fold", ("split", "subset", "set", "partition")
_SPLITS = {"train": "train(ing)?", "valid": "val(id(ation)?)?", "test": "test(ing)?|eval(uation)?"}
#: The cells of each recording's rows, by column.
Rows = Mapping[str, Sequence[Mapping[str, str]]]


def split_named(text: str) -> str | None:
    return next((s for s, words in _SPLITS.items() if re.fullmatch(words, folded(text))), None)


def _values(rows: Rows, column: str) -> dict[str, set[str]]:
    return {key: {_plain(row.get(column, "")) for row in own} for key, own in rows.items()}


def _plain(value: str) -> str:
    """The same for 5, 5.0 and fold5."""
    return re.sub(r"^(?:fold[ _-]?)?0*(\d+)(?:[.,]0+)?$", r"\1", folded(value))


def named_splits(rows: Rows) -> dict[str, str]:
    """The recordings that a column calls "valid" or "test", if it calls others "train"."""
    for column in SPLIT_COLUMNS:
        found = {key: set(map(split_named, own)) for key, own in _values(rows, column).items()}
        if {"train"} in found.values():
            return {key: s for s in ("valid", "test") for key, own in found.items() if s in own}
    return {}


def chosen_splits(rows: Rows, held_out: str, labels: Path) -> dict[str, str]:
    """`held_out` is as for `--held-out`."""
    if held_out == "none":
        return {}
    title, _, text = held_out.rpartition("=")
    columns = list(dict.fromkeys(name for own in rows.values() for row in own for name in row))
    usual = [name_and_unit(title)[0]] if title else [FOLD, *SPLIT_COLUMNS]
    if not (column := next((name for name in usual if name in columns), None)):
        listed = f"its columns are {some(columns, 20)}" if columns else "it has no columns"
        raise PulseError(f"{labels}: no column '{title or FOLD}' for --held-out; {listed}")
    values, wanted = _values(rows, column), set(map(_plain, text.split(",")))
    known = set().union(*values.values())
    if missing := sorted(wanted - known):
        raise PulseError(
            f"{labels}: no recording has {column} '{missing[0]}'; --held-out can take "
            f"{some(sorted(known - {''}), 20)}"
        )
    return {key: "test" for key, own in values.items() if own & wanted}
