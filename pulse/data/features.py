"""Complex STFTs in Kaldi arks: one row a frame, with real and imaginary parts in turn."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pulse.audio.reader import read_audio
from pulse.config.settings import StftSettings
from pulse.data.datadir import TRAINING_SETS
from pulse.data.origins import Origin, read_origins
from pulse.dsp.stft import stft
from pulse.errors import PulseError
from pulse.io.ark import read_record, write_ark
from pulse.io.kaldi_tables import read_table


def write_features(
    ark: Path, sources: Iterable[tuple[str, str]], settings: StftSettings
) -> dict[str, str]:
    """Dump mono clips, given as (id, wav.scp value), and return their scp entries."""

    def spectrum_of(source: str) -> np.ndarray:
        audio = read_audio(source)[0][:, 0]
        return stft(audio - audio.mean() if settings.remove_offset else audio, settings)

    spectra = ((key, spectrum_of(source)) for key, source in sources)
    return write_ark(ark, ((key, spectrum.view(np.float32)) for key, spectrum in spectra))


class FeatureSet:
    """The clips of one set, read from the disk one at a time."""

    def __init__(self, folder: Path, with_references: bool = True) -> None:
        self.folder = folder
        self._audio = self._locations("feats.scp")
        has_references = with_references and (folder / "clean.scp").exists()
        self._clean = self._locations("clean.scp") if has_references else []
        lengths = read_table(folder / "utt2num_samples")
        self.names, self.samples = list(lengths), [int(count) for count in lengths.values()]

    def __len__(self) -> int:
        return len(self._audio)

    @property
    def has_references(self) -> bool:
        return bool(self._clean)

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """By name."""
        return read_origins(self.folder)

    @cached_property
    def tags(self) -> list[list[str]]:
        """Those of each clip's recording."""
        return [self.origins[name].tags if name in self.origins else [] for name in self.names]

    def place(self, index: int) -> str:
        """A clip's file and time, or else its name."""
        return str(self.origins.get(self.names[index], self.names[index]))

    def spread(self, most: int) -> range:
        """The indices of at most that many clips, evenly spaced."""
        return range(0, len(self), -(-len(self) // most))

    def spectrum(self, index: int) -> np.ndarray:
        """(frames, bins), complex64."""
        return _read_spectrum(self._audio[index])

    def reference(self, index: int) -> np.ndarray:
        if not self._clean:
            raise PulseError(
                f"{self.folder}: no references; they need --clean, and a method that sets "
                "uses_references"
            )
        return _read_spectrum(self._clean[index])

    def _locations(self, name: str) -> list[str]:
        # An ark lies beside its scp, wherever the recipe has moved since.
        values = read_table(self.folder / name).values()
        return [str(self.folder / value.rpartition("/")[2]) for value in values]


def _read_spectrum(location: str) -> np.ndarray:
    matrix = read_record(location)
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.shape[1] % 2:
        raise PulseError(f"{location}: not a complex spectrogram; run stage 2 again")
    return np.array(matrix, np.float32).view(np.complex64)


@dataclass(frozen=True)
class TrainingData:
    noisy: FeatureSet
    noise: FeatureSet
    valid_noisy: FeatureSet
    valid_noise: FeatureSet

    @property
    def shares_files(self) -> bool:
        """Whether most of the noise was cut from the files of the noisy clips."""
        files = {origin.source for origin in self.noisy.origins.values()}
        return 2 * sum(o.source in files for o in self.noise.origins.values()) > len(self.noise)

    @classmethod
    def open(cls, dump: Path, with_references: bool = True) -> "TrainingData":
        """Without references, only validation can read the clean audio."""
        first, *others = (dump / name for name in TRAINING_SETS)
        return cls(FeatureSet(first, with_references), *map(FeatureSet, others))
