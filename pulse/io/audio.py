"""Read audio from a file, an ark record or a `wav.scp` pipe, by its content."""

import io
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile

from pulse.errors import PulseError
from pulse.io import ark
from pulse.io.headers import inspect_header

MAX_RATE = 2_000_000
MAX_CHANNELS = 256
_BLOCK_VALUES = 1 << 19
_RESCUE_FRAMES = 256
# An MP3 frame borrows bits from those before it, so decoding must start earlier.
_MP3_LEAD_FRAMES = 16 * 1152
_UNKNOWN_LENGTH = 1 << 60


class AudioReader:
    """An open recording. Samples come as float32, shaped (frames, channels)."""

    def __init__(self, name: str, stream: Any, cut_short: bool) -> None:
        self.name, self.cut_short = name, cut_short
        self._stream, self._position = stream, 0
        self._file = self._open()
        self.rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.format: str = self._file.format
        self.subtype: str = self._file.subtype
        #: What the header promises; a cut-off file holds less.
        self.frames: int = self._file.frames
        if self.rate > MAX_RATE or self.channels > MAX_CHANNELS:
            raise PulseError(
                f"{name}: {self.rate} Hz and {self.channels} channels is past the limit of "
                f"{MAX_RATE} Hz and {MAX_CHANNELS} channels; the header is probably damaged"
            )

    def read(self, start: int, stop: int) -> np.ndarray:
        """Frames `start` to `stop`, or as many of them as there are."""
        try:
            samples = self._read(start, stop)
        except soundfile.SoundFileError:
            samples = self._rescue(start, stop)
        if not np.isfinite(samples).all():
            frame = start + int(np.argwhere(~np.isfinite(samples))[0, 0])
            raise PulseError(
                f"{self.name}: NaN or infinite samples at {frame / self.rate:.2f} s; "
                "export the recording again"
            )
        if start + len(samples) < min(stop, self.frames) and self.frames < _UNKNOWN_LENGTH:
            # An MP3's length is an estimate.
            self.cut_short |= self.format != "MP3" or start + len(samples) < 0.95 * self.frames
        return samples

    def blocks(self) -> Iterator[np.ndarray]:
        size, start = _BLOCK_VALUES // self.channels, 0
        while len(block := self.read(start, start + size)):
            yield block
            if len(block) < size:
                return
            start += size

    def close(self) -> None:
        self._file.close()

    def _open(self) -> soundfile.SoundFile:
        self._stream.seek(0)
        self._position = 0
        try:
            return _SequentialFile(self._stream)
        except soundfile.LibsndfileError as error:
            self._stream.seek(0)
            cure = "export it as WAV or FLAC"
            if b"shorten" in self._stream.read(1024):
                cure = "it is shorten-compressed SPHERE: use 'sph2pipe -f wav FILE |' in wav.scp"
            cause = error.error_string.rstrip(".")
            raise PulseError(f"{self.name}: cannot be read as audio ({cause}); {cure}") from error

    def _read(self, start: int, stop: int) -> np.ndarray:
        count = max(0, min(stop, self.frames) - start)
        if count and start != self._position:
            lead = min(start, _MP3_LEAD_FRAMES) if self.format == "MP3" else 0
            self._position = self._file.seek(start - lead) + lead
            self._file.read(out=np.empty((lead, self.channels), np.float32))
        samples = self._file.read(out=np.empty((count, self.channels), np.float32))
        self._position += len(samples)
        return samples

    def _rescue(self, start: int, stop: int) -> np.ndarray:
        """A decoder failed inside the range: keep what comes before the damage."""
        parts = [np.empty((0, self.channels), np.float32)]
        self._file = self._open()
        try:
            for first in range(start, min(stop, self.frames), _RESCUE_FRAMES):
                parts.append(self._read(first, min(first + _RESCUE_FRAMES, stop)))
                if not len(parts[-1]):
                    break
        except soundfile.SoundFileError:
            self._file = self._open()
        self.cut_short = True
        return np.concatenate(parts)


class _SequentialFile(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, which upsets the MP3 decoder."""

    def seekable(self) -> bool:
        return False


def is_pipe(source: str) -> bool:
    return source.endswith("|")


def files_read_by(source: str | Path) -> list[str]:
    """The files behind a `wav.scp` value, as far as can be told without running it."""
    candidates = [str(source)]
    if isinstance(source, str) and is_pipe(source):
        with suppress(ValueError):
            candidates = shlex.split(source[:-1])
        if candidates[:1] == ["cd"]:
            candidates = [os.path.join(candidates[1], word) for word in candidates[2:]]
    elif isinstance(source, str) and ark.is_location(source):
        candidates.append(source.rpartition(":")[0])
    return list(filter(os.path.isfile, candidates))


@contextmanager
def open_audio(source: str | Path) -> Iterator[AudioReader]:
    """Open a `wav.scp` value. A `Path` is always a file, never a command."""
    with ExitStack() as stack:
        stream: IO[bytes]
        if isinstance(source, str) and is_pipe(source):
            stream = stack.enter_context(tempfile.TemporaryFile())
            _run_pipe(source, stream)
        elif isinstance(source, str) and ark.is_location(source) and not Path(source).exists():
            stream = _ark_audio(source)
        else:
            try:
                stream = stack.enter_context(open(source, "rb"))
            except OSError as error:
                raise PulseError(f"{source}: cannot be opened: {error.strerror}") from error
            except UnicodeError as error:
                raise PulseError(
                    f"{source}: not a name in this locale; set LC_ALL=C.UTF-8"
                ) from error
        reader = AudioReader(str(source), *inspect_header(stream))
        stack.callback(reader.close)
        yield reader


def read_audio(source: str | Path) -> tuple[np.ndarray, int]:
    """A whole recording as (frames, channels), and its rate."""
    with open_audio(source) as reader:
        empty = np.empty((0, reader.channels), np.float32)
        return np.concatenate([empty, *reader.blocks()]), reader.rate


def _run_pipe(source: str, output: IO[bytes]) -> None:
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", source[:-1]],
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=subprocess.PIPE,
        check=False,
    )
    if done.returncode:
        said = re.sub(r"\s+", " ", done.stderr.decode(errors="replace")).strip()[-200:]
        raise PulseError(
            f"the pipe '{source}' failed with status {done.returncode} ({said or 'no message'}); "
            "try it in a shell"
        )


def _ark_audio(location: str) -> IO[bytes]:
    record = ark.read_record(location)
    if not isinstance(record, tuple):
        raise PulseError(f"{location}: holds a matrix, not audio; wav.scp must point to audio")
    rate, samples = record
    stream = io.BytesIO()
    subtype = "FLOAT" if samples.dtype.kind == "f" else "PCM_32"
    soundfile.write(stream, samples, rate, subtype, format="WAV")
    return stream
