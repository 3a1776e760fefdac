"""Write audio files, in a format as close to the input's as is lossless."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from pulse.errors import PulseError
from pulse.io.files import replacing

LOSSLESS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".w64": "W64",
    ".rf64": "RF64",
    ".caf": "CAF",
}
_LOSSY = {".ogg": "OGG", ".mp3": "MP3"}
_FLOATS = ("FLOAT", "DOUBLE")
_WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_RIFF_MAX_BYTES = (1 << 32) - (1 << 26)


@dataclass(frozen=True)
class Encoding:
    format: str = "WAV"
    subtype: str = "FLOAT"

    @property
    def clips(self) -> bool:
        return self.subtype not in _FLOATS

    def rounded(self, samples: np.ndarray) -> np.ndarray:
        """libsndfile would round 16 bits down, which adds an offset, and is slow at it."""
        if self.subtype != "PCM_16":
            return samples
        return np.rint(32768 * samples).clip(-32768, 32767).astype(np.int16)


def choose_encoding(path: Path | str, source_subtype: str, values: int) -> Encoding:
    """The container that `path` names, with the source's sample format if it fits.

    A stream, which has no suffix, gets WAV.
    """
    formats = LOSSLESS | _LOSSY
    container = formats.get(Path(path).suffix.lower() or ".wav")
    if container is None:
        raise PulseError(f"{path}: name the output with one of {', '.join(formats)}")
    if container in _LOSSY.values():
        return Encoding(container, soundfile.default_subtype(container))
    subtype = source_subtype if source_subtype in _WIDTHS else "PCM_16"
    if not soundfile.check_format(container, subtype):
        subtype = "PCM_24"
    if values * _WIDTHS[subtype] > _RIFF_MAX_BYTES:
        if container == "AIFF":
            raise PulseError(f"{path}: AIFF cannot hold more than 4 GiB; name a .wav file")
        container = "RF64" if container == "WAV" else container
    return Encoding(container, subtype)


@contextmanager
def open_for_writing(
    temporary: Path, name: Path | str, rate: int, channels: int, encoding: Encoding
) -> Iterator[soundfile.SoundFile]:
    """Open the temporary file that is to become `name`."""
    temporary.touch()  # Fails with the system's own reason, which libsndfile would hide.
    # Only bytes hold a name that is not in the locale, and only text any name on Windows.
    file_name = str(temporary) if sys.platform == "win32" else bytes(temporary)
    try:
        with soundfile.SoundFile(
            file_name, "w", rate, channels, encoding.subtype, format=encoding.format
        ) as file:
            yield file
    except soundfile.LibsndfileError as error:
        raise PulseError(
            f"{name}: cannot be written ({error.error_string.rstrip('.')}); "
            f"is the disk full, or does {encoding.format} not allow this rate?"
        ) from error


def write_audio(path: Path, samples: np.ndarray, rate: int) -> None:
    """Write mono samples as a float WAV, which keeps any level."""
    with replacing(path) as partial, open_for_writing(partial, path, rate, 1, Encoding()) as file:
        file.write(samples)
