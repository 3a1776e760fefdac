"""The bytes behind a `wav.scp` value: a file, an ark record, a pipe or standard input."""

import io
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from pulse.errors import PulseError
from pulse.io.kaldi_tables import is_location
from pulse.processes import at_signal

# A stretch of an open file, seen as a file of its own.

_BLOCK_BYTES = 1 << 20


class ByteRange(io.RawIOBase):
    """`prefix`, and then the bytes of `stream` from `start` to `stop`."""

    def __init__(
        self, stream: Any, start: int = 0, stop: int | None = None, prefix: bytes = b""
    ) -> None:
        self._stream, self._start, self.prefix, self._position = stream, start, prefix, 0
        self.size = len(prefix) + (stream.seek(0, os.SEEK_END) if stop is None else stop) - start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def at(self, position: int, count: int) -> bytes:
        """`count` bytes from `position`, or as many as there are."""
        count = min(count, self.size - position)
        if count <= 0:
            return b""
        data = self.prefix[position : position + count]
        if len(data) == count:
            return data
        self._stream.seek(self._start + max(0, position - len(self.prefix)))
        return data + self._stream.read(count - len(data))

    def blocks(self, start: int = 0, size: int = _BLOCK_BYTES) -> Iterator[bytes]:
        return (self.at(position, size) for position in range(start, self.size, size))

    def find_all(self, mark: bytes) -> Iterator[int]:
        for start in range(0, self.size, _BLOCK_BYTES):
            block, found = self.at(start, _BLOCK_BYTES + len(mark) - 1), -1
            while (found := block.find(mark, found + 1)) >= 0:
                yield start + found

    def copy_to(self, output: IO[bytes]) -> None:
        output.writelines(self.blocks())


# Opening a source.

#: As a `str`, this names standard input or output.
STANDARD_STREAM = "-"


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
    elif isinstance(source, str) and is_location(source):
        candidates.append(source.rpartition(":")[0])
    return list(filter(os.path.isfile, candidates))


@contextmanager
def open_bytes(source: str | Path) -> Iterator[ByteRange]:
    """The content of a `wav.scp` value. A `Path` is always a file, never a command."""
    with ExitStack() as stack:
        stream: IO[bytes]
        if source == STANDARD_STREAM:
            if sys.stdin.isatty():
                raise PulseError("-: standard input is a terminal; pipe a recording into it")
            stream = sys.stdin.buffer
        elif isinstance(source, str) and is_pipe(source):
            stream = stack.enter_context(tempfile.TemporaryFile())
            _run_pipe(source, stream)
        elif isinstance(source, str) and is_location(source) and not Path(source).exists():
            stream = _ark_audio(source)
        else:
            try:
                stream = stack.enter_context(open(source, "rb"))
            except OSError as error:
                raise PulseError(f"{source}: {_why_not_opened(source, error)}") from error
            except UnicodeError as error:
                raise PulseError(
                    f"{source}: not a name in this locale; set LC_ALL=C.UTF-8"
                ) from error
        if not can_seek(stream):
            piped, stream = stream, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(piped, stream)
        yield ByteRange(stream)


def can_seek(stream: IO[Any]) -> bool:
    """On Windows a pipe claims that it can."""
    with suppress(io.UnsupportedOperation):
        if stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode):
            return False
    return stream.seekable()


def check_exists(path: Path) -> None:
    try:
        path.stat()
    except OSError as error:
        is_absent = isinstance(error, FileNotFoundError) and not os.path.islink(path)
        cause = "no such file or folder" if is_absent else _why_not_opened(path, error)
        raise PulseError(f"{path}: {cause}") from error


def _why_not_opened(source: str | Path, error: OSError) -> str:
    if os.path.islink(source) and not isinstance(error, PermissionError):
        return f"a link to {os.readlink(source)}, which cannot be opened: {error.strerror}"
    if isinstance(source, str) and not os.path.lexists(source):
        first, *rest = words = source.split() or [source]
        suffixes = {os.path.splitext(word)[1] for word in words}
        if rest and len(suffixes) == 1 and (suffixes != {""} or os.path.isfile(first)):
            return (
                "several files, but a line of wav.scp takes one; if each is a channel, "
                f"write 'sox -M {source} -t wav - |'"
            )
        if rest and shutil.which(first):
            return "no such file; if this is a command, end it with '|'"
        if source.startswith("~") or "$" in source:
            return "no such file; a table's ~ and $ are not expanded, so write the path in full"
    return f"cannot be opened: {error.strerror}"


def _run_pipe(source: str, output: IO[bytes]) -> None:
    if not (bash := shutil.which("bash")):
        raise PulseError(f"the pipe '{source}' needs bash on the PATH; Git for Windows has one")
    command = [bash, "-o", "pipefail", "-c", source[:-1]]
    with (
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE
        ) as process,
        at_signal(process.kill),
    ):
        try:
            messages = process.communicate()[1]
        finally:
            process.kill()
    if process.returncode:
        said = re.sub(r"\s+", " ", messages.decode(errors="replace")).strip()[-200:]
        raise PulseError(
            f"the pipe '{source}' failed with status {process.returncode} "
            f"({said or 'no message'}); try it in a shell"
        )


def _ark_audio(location: str) -> IO[bytes]:
    # A step that only compares files with a stamp does not wait for numpy.
    import soundfile

    from pulse.io.ark import damaged, open_record, read_audio_file

    with open_record(location) as ark:
        record = ByteRange(ark, start := ark.tell())
        if record.at(0, 4) != b"fLaC":
            ark.seek(start)
            return io.BytesIO(read_audio_file(ark, location))
        # Only decoding shows where a bare FLAC record ends.
        try:
            with soundfile.SoundFile(record) as flac:
                samples, stream = flac.read(dtype="int32"), io.BytesIO()
        except (soundfile.LibsndfileError, ValueError, MemoryError) as error:
            raise damaged(location) from error
    subtype = "PCM_24" if flac.subtype == "PCM_24" else "PCM_16"
    soundfile.write(stream, samples, flac.samplerate, subtype, format="WAV")
    return stream
