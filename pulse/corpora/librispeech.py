"""mini LibriSpeech (OpenSLR 31; CC BY 4.0), to be mixed with DEMAND."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.audio.folders import walk
from pulse.config.settings import Settings
from pulse.corpora import demand
from pulse.corpora.download import Archive, corpus_folder
from pulse.data.datadir import Sets, Utterance, scp_value
from pulse.errors import PulseError

URL = "https://www.openslr.org/resources/31"
ARCHIVES = (
    Archive("train-clean-5.tar.gz", 332954390, "5df7d4e78065366204ca6845bb08f490"),
    Archive("dev-clean-2.tar.gz", 126046265, "6d7ab67ac6a1d2c993d050e16d61080d"),
)
_PARTS = {"train_clean": "train-clean-5", "test_clean": "dev-clean-2"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--speech-url", default=URL, help="where LibriSpeech's archives are")


def data_sets(options: Namespace, settings: Settings) -> Sets:
    folder = corpus_folder(options.speech, "MINI_LIBRISPEECH", ARCHIVES, options.speech_url)
    speech = librispeech_sets(folder)
    return speech | demand.demand_sets(demand.demand_folder(options), settings.corpus.corpus_split)


def librispeech_sets(folder: Path) -> Sets:
    """Stage 1 holds out whole readers of the training part for validation."""
    files = [path for path in walk(folder) if path.suffix.lower() == ".flac"]
    sets = {}
    for name, part in _PARTS.items():
        sets[name] = [
            Utterance(path.stem, path.stem, scp_value(path), speaker=path.stem.split("-")[0])
            for path in files
            if part in path.parts
        ]
        if not sets[name]:
            raise PulseError(
                f"{folder}: has no {part}/READER/CHAPTER/*.flac; unpack {part}.tar.gz here"
            )
    return sets
