"""The mixing lists of the authors' released code.

A line holds a speech path, a noise path, its start in seconds and an SNR in dB. A line
for training adds a second noise and start: that one is mixed, and the first stands alone.
"""

from pathlib import Path

from pulse.corpora.demand import demand_recordings, recording_id
from pulse.corpora.timit import identify, timit_parts
from pulse.data.clips import Sets
from pulse.data.mixing import Mixture
from pulse.errors import PulseError
from pulse.io.folders import walk
from pulse.io.text import parse_number, read_lines

_NAME_PARTS = {"train": ("train",), "valid": ("val", "dev"), "test": ("test",)}


def follow_lists(
    lists: Path, timit: Path, demand: Path
) -> tuple[Sets, dict[str, dict[str, Mixture]]]:
    """The sets that the lists use, and each split's mixtures."""
    speech = {u.id: u for part in timit_parts(timit).values() for u in part}
    noises = {u.id: u for u in demand_recordings(demand)}
    sets: Sets = {}
    mixtures: dict[str, dict[str, Mixture]] = {}
    for split in _NAME_PARTS:
        path, mixtures[split] = _list_of(split, lists), {}
        for number, line in enumerate(read_lines(path), 1):
            if not line.strip():
                continue
            mixture = _parse(line, f"{path}:{number}")
            for key, known in (
                (mixture.clean, speech),
                (mixture.noise, noises),
                (mixture.other_noise, noises),
            ):
                if key not in known:
                    raise PulseError(
                        f"{path}:{number}: your corpus lacks {key}; complete it, or remove the line"
                    )
            mixtures[split][f"{mixture.clean}-{len(mixtures[split]):05d}"] = mixture
        if not (used := list(mixtures[split].values())):
            raise PulseError(f"{path}: lists no clips; is it the right file?")
        sets[f"{split}_clean"] = [speech[key] for key in {m.clean for m in used}]
        sets[f"{split}_noise"] = [
            noises[key] for key in {n for m in used for n in (m.noise, m.other_noise)}
        ]
    return sets, mixtures


def _list_of(split: str, folder: Path) -> Path:
    words = _NAME_PARTS[split]
    found = [path for path in walk(folder) if any(word in path.name.lower() for word in words)]
    if len(found) != 1:
        raise PulseError(
            f"{folder}: {len(found)} files have '{words[0]}' in their name; keep one list each "
            "for train, val and test"
        )
    return found[0]


def _parse(line: str, where: str) -> Mixture:
    fields = line.split()
    if len(fields) == 4:
        fields += fields[1:3]
    if len(fields) == 6 and (identity := identify(Path(fields[0]))):
        alone_start, snr, mixed_start = (parse_number(fields[index]) for index in (2, 3, 5))
        if snr is not None and alone_start is not None and mixed_start is not None:
            alone, mixed = (recording_id(Path(fields[index])) for index in (1, 4))
            if min(alone_start, mixed_start) >= 0:
                return Mixture(identity[2], 0.0, mixed, mixed_start, snr, alone, alone_start)
    raise PulseError(
        f"{where}: write 'speech noise start SNR', and for training 'noise start' again"
    )
