"""The disk that a recipe takes: whether a stage will fit, and which entries nothing uses."""

import re
import shutil
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from pulse.config.settings import StftSettings
from pulse.errors import PulseError
from pulse.io.files import read_json
from pulse.io.locks import exclusive
from pulse.recipe.array import ArrayWork, Item
from pulse.recipe.experiment import TEST_RECORD
from pulse.recipe.layout import DATA_RECORDS, Places, outside_experiments

# The names that `Places` gives. Anything else in data/ and dump/ is the user's, or a corpus's.
_ENTRY = re.compile(r"[0-9a-f]{10}(?:-clips-[0-9a-f]{6}[\w-]*)?")


def bytes_below(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def in_words(size: float) -> str:
    unit, factor = next((u for u in (("TB", 1e12), ("GB", 1e9)) if size >= u[1]), ("MB", 1e6))
    return f"{size / factor:.1f} {unit}"


def require_room(sizes: Mapping[Path, float], cure: str) -> None:
    """Raise unless each folder can grow to that many bytes. They may lie on different disks."""
    disks: dict[int, list[tuple[Path, float]]] = defaultdict(list)
    for folder, size in sizes.items():
        place = next(path for path in (folder, *folder.parents) if path.exists())
        disks[place.stat().st_dev].append((place, max(0, size - bytes_below(folder))))
    for parts in disks.values():
        place, needed = parts[0][0], sum(size for _, size in parts)
        if needed > (free := shutil.disk_usage(place).free):
            raise PulseError(
                f"{place}: needs about {in_words(needed)} of disk, and {in_words(free)} are free; "
                f"{cure}, or make room, as 'pulse clean' may"
            )


def unused_entries(root: Path) -> list[Path]:
    """Those that no experiment names, and that no run is writing."""
    if not ((root / "data/.index").is_dir() or any(root.glob("data/.*.lock"))):
        raise PulseError(f"{root}: stage 0 has written no data/ here; name a recipe's folder")
    entries = [
        path
        for path in sorted([*root.glob("data/*"), *root.glob("dump/*")])
        if _ENTRY.fullmatch(path.name) and path.is_dir() and not path.is_symlink()
    ]
    experiments = [root, *_experiments_in(root / "exp"), *outside_experiments(root / "data")]
    used = {name for folder in experiments for name in _used_by(folder, root / "data", entries)}
    # The clips of one experiment may be the recordings of another.
    for table in [path for name in used for path in (root / "data" / name).glob("*/*.scp")]:
        used.update(_ENTRY.findall(table.read_text("utf-8", errors="replace")))
    return [entry for entry in entries if entry.name not in used and not _is_busy(entry)]


def remove_entry(entry: Path) -> None:
    # The stamps go first, so that what an interruption leaves cannot pass for finished.
    for stamp in (*entry.glob(".done"), *entry.glob(".job.*")):
        stamp.unlink()
    shutil.rmtree(entry)


def _experiments_in(folder: Path) -> Iterator[Path]:
    """At any depth, as when the user has moved some to exp/old/."""
    if any((folder / name).exists() for name in DATA_RECORDS):
        yield folder
    elif folder.is_dir():
        for child in folder.iterdir():
            yield from _experiments_in(child)


def _used_by(experiment: Path, store: Path, entries: list[Path]) -> Iterator[str]:
    from pulse.config.parsing import parse_settings

    records = [*map(experiment.joinpath, DATA_RECORDS), *experiment.glob(f"*/*/{TEST_RECORD}")]
    confs = [path for name in ("config.yaml", ".settings.yaml") for path in experiment.glob(name)]
    for name in {read_json(record)["data"] for record in records if record.exists()}:
        try:
            places = [Places.of(store / name, parse_settings([f"--conf={c}"])) for c in confs]
        except (PulseError, OSError):
            places = []
        yield name
        yield from (path.name for place in places for path in (place.clips, place.dump))
        if not places:  # Its settings are not known, so it may use anything made from its data.
            yield from (entry.name for entry in entries if entry.name.startswith(name))


def _is_busy(entry: Path) -> bool:
    """Stage 0's lock lies beside its entry, and the others' inside."""
    for lock in (entry / ".lock", entry.with_name(f".{entry.name}.lock")):
        try:
            if lock.exists():
                with exclusive(lock, "busy"):
                    pass
        except PulseError:
            return True
    return False


class WritingWork(ArrayWork[Item]):
    """Work that stops before it writes anything, if the disk is too small."""

    #: How to need less.
    cure = "set max_clips to take a smaller sample"

    @abstractmethod
    def sizes(self) -> dict[Path, float]:
        """The bytes that each folder will hold."""

    def plan(self, most_jobs: int) -> list[int] | None:
        if jobs := super().plan(most_jobs):
            require_room(self.sizes(), self.cure)
        return jobs


def wav_bytes(samples: float) -> float:
    # Half a block is lost at the end of a file.
    return 4 * samples + 2048


def ark_bytes(samples: float, stft: StftSettings) -> float:
    return 8 * stft.bins * (samples / stft.hop_length + 1)
