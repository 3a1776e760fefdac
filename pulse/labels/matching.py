"""Decide which recording each name in the labels means.

A name is compared with a recording's path from its end. Labels are often made on another computer,
so folders above the one that the user gave may differ, unless something shows that they are
another site's.
"""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from operator import eq
from pathlib import Path
from unicodedata import normalize

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, some
from pulse.labels.content import folded

logger = logging.getLogger(__name__)
# Folders that say what kind of file they hold, and not where it was recorded.
_GENERIC_FOLDER = re.compile(
    r"(audio|wav|flac|mp3|sound|recording|label|annotation|selection|table|result|output|textgrid)s?"
    r"([ _-]?(files|tables|\d+k(hz)?))?|[a-z]:|data|raw|raven|audacity|birdnet|csv|txt|rttm"
)
_LABEL_ENDING = re.compile(
    r"(\.table\.?\d*|\.v\d+|\.[^./\d]*|[ _-](labels?|annotations?|events|selections))$", re.I
)
_USUAL_ENDING = re.compile(
    r"(table\.?\d*|selections?|labels?|annotations?|events|birdnet|results|wav|flac|mp3)$", re.I
)
Parts = tuple[str, ...]


@dataclass(frozen=True)
class Mention:
    """A recording as a label file names it. With no name, the file is named after it."""

    file: Path
    name: str | None = None


@dataclass(frozen=True)
class _Match:
    recording: str
    #: The name's folders, and how many of the innermost are the recording's too.
    folders: Parts
    shared: int
    #: The name has the recording's own suffix, or none.
    is_exact: bool

    @property
    def is_whole(self) -> bool:
        return self.shared == len(self.folders)


def _parts(path: object) -> Parts:
    return tuple(part for part in re.split(r"[/\\]", folded(str(path))) if part.strip(". "))


def _stem(name: str) -> str:
    return name.rpartition(".")[0] or name


def _shared(first: Parts, second: Parts) -> int:
    """How many of the last folders are the same."""
    return len(list(takewhile(bool, map(eq, first[::-1], second[::-1]))))


def _specific(folders: Parts) -> Parts:
    return tuple(name for name in folders if not _GENERIC_FOLDER.fullmatch(name))


def _series(folder: str) -> str:
    """The same for site1 and site2, or plot_a and plot_b."""
    return re.sub(r"\d+|(?<=[\W_])\w$|(?<=site)\w$", "#", folder)


class RecordingIndex:
    def __init__(self, folder: Path, files: Mapping[str, Path], labels: Path) -> None:
        self.folder, self.files = folder, files
        self._labels = labels if labels.is_dir() else labels.parent
        self._root = _parts(os.path.abspath(folder))
        self._below = {key: _parts(path.relative_to(folder)) for key, path in files.items()}
        stems = (_stem(name) for *_, name in self._below.values())
        self._dotted = {(_stem(stem),) for stem in stems if "." in stem}
        self._by_name: dict[str, set[str]] = defaultdict(set)
        for recording, (*_, name) in self._below.items():
            # RTTM cannot hold a space, so its writers put an underscore.
            for form in (name, _stem(name)):
                self._by_name[form].add(recording)
                self._by_name[form.replace(" ", "_")].add(recording)

    @cached_property
    def _neighbours(self) -> set[str]:
        """The folders beside the user's."""
        return {folded(path.name) for path in Path(os.path.abspath(self.folder)).parent.glob("*/")}

    def is_named_for_one(self, file: Path) -> bool:
        return any(_parts(name)[-1] in self._by_name for name in self._names(Mention(file)))

    def match(self, mentions: Iterable[Mention]) -> dict[Mention, str]:
        """The recording of each mention that has one. They are judged together."""
        matches = {m: match for m in mentions if (match := self._find(m))}
        # A folder that the labels call by its own name is not also one that they call otherwise.
        best: dict[Path, int] = defaultdict(int)
        exact = {(m.file, match.recording) for m, match in matches.items() if match.is_exact}
        for match in matches.values():
            parent = self.files[match.recording].parent
            best[parent] = max(best[parent], match.shared)
        matches = {
            mention: match
            for mention, match in matches.items()
            if match.is_whole or match.shared == best[self.files[match.recording].parent]
            if match.is_exact or (mention.file, match.recording) not in exact
        }
        self._check_foreign_folders(matches)
        return {mention: match.recording for mention, match in matches.items()}

    def _check_foreign_folders(self, matches: Mapping[Mention, _Match]) -> None:
        claims: dict[str, tuple[Mention, _Match]] = {}
        assumed = set()
        for mention, match in matches.items():
            if match.is_whole:
                continue
            other, rival = claims.setdefault(match.recording, (mention, match))
            is_clash = _specific(rival.folders) != _specific(match.folders)
            if is_clash and (other.file == mention.file or not match.shared):
                raise PulseError(
                    f"{mention.file}: both '{other.name or other.file}' and "
                    f"'{mention.name or mention.file}' could be {self.files[match.recording]}; "
                    "keep the recordings in folders that are named as in the labels"
                )
            if not match.shared and _specific(match.folders[-1:]):
                assumed.add(match.folders[-1])
        if assumed:
            logger.warning(
                "the labels' folder %s is taken to be %s", some(sorted(assumed)), self.folder
            )

    def _names(self, mention: Mention) -> list[str]:
        """For `take.Table.1.selections.txt` or `take_labels.txt`, each shorter name in turn."""
        if mention.name is not None:
            return [mention.name]
        names = [os.path.relpath(mention.file, self._labels)]
        names.append(names[0].removesuffix(mention.file.suffix))
        while (shorter := _LABEL_ENDING.sub("", names[-1])) != names[-1]:
            # Beside take.left.wav, take.right.txt is for a recording that is not here.
            if _parts(shorter)[-1:] in self._dotted and not _USUAL_ENDING.search(names[-1]):
                break
            names.append(shorter)
        return [name for name in names if _parts(name)]

    def _find(self, mention: Mention) -> _Match | None:
        for name in self._names(mention):
            if not (parts := _parts(name)):
                continue
            candidates = set(self._by_name.get(parts[-1], ()))
            if has_media_suffix(parts[-1]):
                stem = _stem(parts[-1])
                similar = self._by_name.get(stem, ())
                candidates |= {r for r in similar if self._below[r][-1] != stem or "." not in stem}
            ranked = [found for r in sorted(candidates) if (found := self._rank(mention, name, r))]
            if ranked:
                top = max(rank for rank, _ in ranked)
                match, *others = (match for rank, match in ranked if rank == top)
                if others:
                    paths = [self.files[m.recording] for m in (match, *others)]
                    raise PulseError(
                        f"{mention.file}: '{name}' could be {some(paths)}; "
                        "give its subfolder and suffix too"
                    )
                return match
        return None

    def _rank(
        self, mention: Mention, name: str, recording: str
    ) -> tuple[tuple[int, ...], _Match] | None:
        parts, below = _parts(name), self._below[recording]
        folders, last = parts[:-1], parts[-1]
        own, inner = self._root + below[:-1], below[:-1]
        shared = _shared(folders, own)
        is_direct = shared >= min(len(folders), len(inner))
        if not is_direct:
            folders, own, inner = map(_specific, (folders, own, inner))
            shared = _shared(folders, own)
            if shared < min(len(folders), len(inner)):
                return None
        if shared < len(folders) and self._is_elsewhere(name, folders, own, shared):
            return None
        path = self.files[recording]
        is_exact = last.replace(" ", "_") in (
            x.replace(" ", "_") for x in (below[-1], _stem(below[-1]))
        )
        # A label file that lies in a site's folder speaks of that site.
        place = _specific(_parts(os.path.abspath(mention.file.parent)))
        nearness = _shared(place, _specific(below[:-1]))
        typed = normalize("NFC", name).replace("\\", "/")
        rank = (
            is_direct,
            shared,
            is_exact,
            nearness,
            len(parts) == len(below),
            last in (below[-1], _stem(below[-1])),
            last == below[-1],
            any(
                normalize("NFC", p.as_posix()).endswith(typed) for p in (path, path.with_suffix(""))
            ),
        )
        return rank, _Match(recording, folders, shared, is_exact)

    def _is_elsewhere(self, name: str, folders: Parts, own: Parts, shared: int) -> bool:
        """Whether the innermost folder that differs is another site, and not an older name."""
        foreign, ours = folders[-1 - shared], own[: len(own) - shared]
        if not ours or not _specific((foreign,)):
            return False
        is_numbered_alike = _series(foreign) == _series(ours[-1])
        if re.match(r"[/\\]|\w:", name):
            # Higher up, /scratch1 and /scratch2 are disks, not sites.
            is_low = len(_specific(ours)) >= len(_specific(self._root))
            return is_low and (is_numbered_alike or foreign in self._neighbours)
        top = next(part for part in re.split(r"[/\\]", name) if part.strip(". "))
        beside = Path(os.path.abspath(self.folder)).parent / top
        return is_numbered_alike or os.path.isdir(beside)
