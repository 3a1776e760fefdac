"""DEMAND (Thiemann, Ito and Vincent 2013; CC BY-SA 3.0): the paper's nine environments."""

import logging
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from pulse.audio.folders import walk
from pulse.audio.reader import open_audio
from pulse.corpora.download import DOWNLOADS, Archive, corpus_folder
from pulse.data.datadir import Sets, Utterance, scp_value
from pulse.errors import PulseError

logger = logging.getLogger(__name__)
URL = "https://zenodo.org/records/1227121/files"
ARCHIVES = {
    name: Archive(f"{name}_16k.zip", size, md5)
    for name, size, md5 in (
        ("DKITCHEN", 110501049, "7ffbf52d7f4699f96927846103dc8788"),
        ("DLIVING", 80170627, "46741384d9e434a0bd8b3ec1830b6052"),
        ("DWASHING", 102343250, "7e5ee9437ce9409c5f9a779b6212a240"),
        ("NFIELD", 86536782, "a740046c6f4e174e16f5d568aaec5024"),
        ("NRIVER", 98689565, "54264db61d3fe073fb81f2e40e0d19b5"),
        ("OHALLWAY", 77941854, "fe918bbb0e63e73d09ba7f4843ef33f1"),
        ("OOFFICE", 88995191, "7b61cc2d182d5a654cb9c3101ddd4041"),
        ("STRAFFIC", 118572691, "2efa87262f272bbf9ba578088e81939c"),
        ("TCAR", 130045975, "4d930012796bd298932245a26189f973"),
    )
}
# The share of each recording before the test part: halves, or 270 s of 300.
_TRAINING_SHARE = {"paper": 0.5, "released": 0.9}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--demand", default=DOWNLOADS, help="DEMAND, or 'downloads'")
    parser.add_argument("--demand-url", default=URL, help="where DEMAND's archives are")


def demand_folder(options: Namespace) -> Path:
    return corpus_folder(options.demand, "DEMAND", ARCHIVES.values(), options.demand_url)


def recording_id(path: Path) -> str:
    return f"{path.parent.name.upper()}-{path.stem.lower()}"


def demand_recordings(folder: Path) -> list[Utterance]:
    """Each channel of the nine environments, whole. The environment stands as the speaker."""
    found: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in walk(folder):
        environment = path.parent.name.upper()
        if environment in ARCHIVES and path.match("[cC][hH][0-9][0-9].[wW][aA][vV]"):
            found[environment].setdefault(recording_id(path), path)
    if not found:
        raise PulseError(
            f"{folder}: has no file such as TCAR/ch01.wav; unpack DEMAND's archives here"
        )
    if missing := sorted(set(ARCHIVES) - set(found)):
        logger.warning("%s: lacks the environments %s; using the rest", folder, ", ".join(missing))
    return [
        Utterance(key, key, scp_value(path), speaker=environment)
        for environment, channels in found.items()
        for key, path in channels.items()
    ]


def demand_sets(folder: Path, split: str) -> Sets:
    """The channels are simultaneous, so they are all cut at one time, and never split apart."""
    recordings = demand_recordings(folder)
    shortest: dict[str | None, float] = defaultdict(lambda: float("inf"))
    for recording in recordings:
        with open_audio(recording.source) as reader:
            seconds = reader.frames / reader.rate
        shortest[recording.speaker] = min(shortest[recording.speaker], seconds)
    cuts = [round(_TRAINING_SHARE[split] * shortest[u.speaker], 3) for u in recordings]
    first = [replace(u, end=cut) for u, cut in zip(recordings, cuts, strict=True)]
    second = [replace(u, start=cut) for u, cut in zip(recordings, cuts, strict=True)]
    return {"train_noise": first, "valid_noise": first, "test_noise": second}
