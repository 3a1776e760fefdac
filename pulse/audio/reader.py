"""Read all the samples of a recording, whose format is told by its content."""

import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import soundfile

from pulse.audio.containers import split_joined, start_of_other_kind
from pulse.audio.headers import CUT_SHORT, Part, corrected_parts
from pulse.audio.samples import REACH, TriggerMarks, corruption_warning, find_corrupt, is_in_range
from pulse.audio.sources import ByteRange, open_bytes
from pulse.errors import PulseError
from pulse.io.digests import file_state

MAX_RATE = 2_000_000
MAX_CHANNELS = 256
_BLOCK_VALUES = 1 << 19
# An MP3 frame borrows bits from those before it, so decoding must start earlier.
_MP3_LEAD_FRAMES = 16 * 1152
# Counting packets reads the whole file, and mixing opens a file again and again.
_true_lengths: set[object] = set()


class AudioReader:
    """An open recording. Samples come as float32, shaped (frames, channels).

    libsndfile reads a file in place. If it cannot, or would stop early, FFmpeg decodes all of the
    file to a temporary one, whose length is exact and which can be read from any place.
    """

    def __init__(self, name: str, file: ByteRange) -> None:
        self.name, self.rate, self.channels, self.subtype = name, 0, 0, ""
        self._parts = corrected_parts(name, file)
        self._faults = [fault for part in self._parts for fault in part.faults]
        self._stack, self._position, self._spare_bits = ExitStack(), 0, self._parts[0].spare_bits
        self._is_decoded, self.marks = False, TriggerMarks()
        self._corrupt_frames: set[int] = set()
        try:
            self._file = self._open_in_place() or self._decode()
        except BaseException:
            self.close()
            raise

    @property
    def frames(self) -> int:
        return self._file.frames

    @property
    def cut_short(self) -> bool:
        return CUT_SHORT in self._faults

    def warnings(self) -> list[str]:
        """What is wrong with the file. Damage may show only once it has been read."""
        read = f"{self.frames / self.rate:.2f} s are read"
        found = [f"{self.name}: {fault}; {read}" for fault in dict.fromkeys(self._faults)]
        if self._corrupt_frames:
            found.append(corruption_warning(self.name, min(self._corrupt_frames) / self.rate))
        return found + self.marks.warnings(self.name)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Frames `start` to `stop`, or as many of them as there are."""
        samples = self._read_or_decode(start, stop)
        if not is_in_range(samples):
            _check_finite(self.name, samples, start, self.rate)
            # With their neighbours, so that it does not matter where a read starts.
            lead = min(start, REACH)
            around = self._read_or_decode(start - lead, stop + REACH)
            is_corrupt = find_corrupt(around)[lead : lead + len(samples)]
            samples[is_corrupt] = 0
            if is_corrupt.any():
                self._corrupt_frames.add(start + int(is_corrupt.any(1).argmax()))
        if self.subtype == "PCM_16":
            self.marks.scan(samples, start)
        return samples

    def blocks(self) -> Iterator[np.ndarray]:
        size, start = _BLOCK_VALUES // self.channels, 0
        while len(block := self.read(start, start + size)):
            yield block
            start += size

    def close(self) -> None:
        self._stack.close()

    def _read_or_decode(self, start: int, stop: int) -> np.ndarray:
        samples = None
        with suppress(soundfile.SoundFileError):
            samples = self._read(start, stop)
        if samples is None or start + len(samples) < min(stop, self.frames):
            if self._is_decoded:
                raise PulseError(f"{self.name}: its temporary copy cannot be read; check TMPDIR")
            promised, self._file = self.frames, self._decode()
            if not self._faults and self.frames < promised:
                self._faults.append(CUT_SHORT)
            return self._read_or_decode(start, stop)
        return samples

    def _read(self, start: int, stop: int) -> np.ndarray:
        count = max(0, min(stop, self.frames) - start)
        if count and start != self._position:
            lead = min(start, _MP3_LEAD_FRAMES) if self._file.format == "MP3" else 0
            self._position = self._file.seek(start - lead) + lead
            self._file.read(out=np.empty((lead, self.channels), np.float32))
        samples = _read_floats(self._file, count, self._spare_bits)
        self._position += len(samples)
        return samples

    def _open_in_place(self) -> soundfile.SoundFile | None:
        first = self._parts[0]
        try:
            # libsndfile asks for 8 kB at a time, and each such call into Python is slow.
            buffered = io.BufferedReader(ByteRange(first.file), 1 << 17)
            file = self._stack.enter_context(_SequentialFile(buffered))
        except soundfile.LibsndfileError as error:
            if first.is_plain:
                raise self._unreadable(error.error_string.rstrip(".")) from error
            return None
        self.rate, self.channels, self.subtype = file.samplerate, file.channels, file.subtype
        check_limits(self.name, self.rate, self.channels)
        if len(self._parts) > 1:
            return None
        if file.format in ("FLAC", "OGG") or file.subtype.startswith("MPEG"):
            from pulse.audio.ffmpeg import lasts

            state = file_state(self.name)
            identity = os.path.abspath(self.name), state, file.frames
            if not (state and identity in _true_lengths):
                if start_of_other_kind(first.file) or not lasts(first.file, file.frames, self.rate):
                    return None
                _true_lengths.add(identity)
        return file

    def _decode(self) -> soundfile.SoundFile:
        from pulse.audio.ffmpeg import Decoder, Undecodable

        decoder = Decoder(self.rate, self.channels)
        scratch = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            for part in self._parts:
                for file in split_joined(part.file):
                    blocks = _plain_blocks(part, self.rate, self.channels) or decoder.blocks(file)
                    try:
                        scratch.writelines(block.tobytes() for block in blocks)
                    except Undecodable as error:
                        if not scratch.tell():
                            raise self._unreadable(str(error)) from error
                        self._faults.append(f"a file that is joined to it is unreadable ({error})")
            scratch.seek(0)
        except OSError as error:
            raise PulseError(
                f"{self.name}: cannot be decoded to {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from error
        self.rate, self.channels = decoder.rate, decoder.channels
        check_limits(self.name, self.rate, self.channels)
        self.subtype = self.subtype or decoder.subtype
        self._faults += decoder.faults
        self._position, self._spare_bits, self._is_decoded = 0, 0, True
        raw = _SequentialFile(
            ByteRange(scratch), "r", self.rate, self.channels, "FLOAT", format="RAW"
        )
        return self._stack.enter_context(raw)

    def _unreadable(self, cause: str) -> PulseError:
        file, cure = self._parts[0].file, "export it as WAV or FLAC"
        head = file.at(0, 1024)
        if b"shorten" in head:
            cure = "it is shorten-compressed SPHERE: use 'sph2pipe -f wav FILE |' in wav.scp"
        elif head[4:8] == b"ftyp" and next(file.find_all(b"moov"), None) is None:
            cause, cure = "it has no index", "the recording or its copying was never finished"
        elif head[8:12] == b"WAVE" and b"data" not in head and file.size == len(head):
            cause = "it ends before its samples start"
        elif not head.strip(b"\0"):
            cause = "it starts with zeros, not a header" if head else "it is empty"
        elif not re.search(rb"[\0-\x08\x0e-\x1f]", head) and not head.startswith(b"NIST"):
            cause, cure = "it is text", "if it lists recordings, end its name in .scp"
        return PulseError(f"{self.name}: cannot be read as audio ({cause}); {cure}")


def check_limits(name: str, rate: int, channels: int) -> None:
    if rate > MAX_RATE or channels > MAX_CHANNELS:
        raise PulseError(
            f"{name}: {rate} Hz and {channels} channels is past the limit of "
            f"{MAX_RATE} Hz and {MAX_CHANNELS} channels; the header is probably damaged"
        )


def _check_finite(name: str, samples: np.ndarray, start: int, rate: int) -> None:
    if not np.isfinite(samples).all():
        frame = start + int(np.argwhere(~np.isfinite(samples))[0, 0])
        raise PulseError(
            f"{name}: NaN or infinite samples at {frame / rate:.2f} s; export the recording again"
        )


class _SequentialFile(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, which upsets the MP3 decoder."""

    def seekable(self) -> bool:
        return False


def _read_floats(file: soundfile.SoundFile, count: int, spare_bits: int) -> np.ndarray:
    if file.subtype == "PCM_16" and not spare_bits:
        # libsndfile converts a few kB at a time, with a call into Python for each.
        return file.read(out=np.empty((count, file.channels), np.int16)) * np.float32(2**-15)
    samples = file.read(out=np.empty((count, file.channels), "int32" if spare_bits else "float32"))
    return (samples << spare_bits).astype(np.float32) / 2**31 if spare_bits else samples


def _plain_blocks(part: Part, rate: int, channels: int) -> Iterator[np.ndarray] | None:
    """The samples of an uncompressed part that needs no converting."""
    if part.is_plain:
        with suppress(soundfile.LibsndfileError):
            file, size = _SequentialFile(ByteRange(part.file)), _BLOCK_VALUES // channels
            if (file.samplerate, file.channels) == (rate, channels):
                return (
                    _read_floats(file, size, part.spare_bits) for _ in range(0, file.frames, size)
                )
    return None


@contextmanager
def open_audio(source: str | Path) -> Iterator[AudioReader]:
    with open_bytes(source) as file, closing(AudioReader(str(source), file)) as reader:
        yield reader


def read_audio(source: str | Path) -> tuple[np.ndarray, int]:
    """A whole recording as (frames, channels), and its rate."""
    with open_audio(source) as reader:
        empty = np.empty((0, reader.channels), np.float32)
        return np.concatenate([empty, *reader.blocks()]), reader.rate
