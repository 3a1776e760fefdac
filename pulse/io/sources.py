"""The bytes behind a `wav.scp` value: a file, an ark record, a pipe or standard input."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from pulse.errors import PulseError
from pulse.io.byte_ranges import ByteRange
from pulse.io.kaldi_tables import is_location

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
                raise PulseError(f"{source}: cannot be opened: {error.strerror}") from error
            except UnicodeError as error:
                raise PulseError(
                    f"{source}: not a name in this locale; set LC_ALL=C.UTF-8"
                ) from error
        if not stream.seekable():
            piped, stream = stream, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(piped, stream)
        yield ByteRange(stream)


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
    # A step that only compares files with a stamp does not wait for numpy.
    import soundfile

    from pulse.io.ark import read_record

    record = read_record(location)
    if not isinstance(record, tuple):
        raise PulseError(f"{location}: holds a matrix, not audio; wav.scp must point to audio")
    rate, samples = record
    stream = io.BytesIO()
    subtype = "FLOAT" if samples.dtype.kind == "f" else "PCM_32"
    soundfile.write(stream, samples, rate, subtype, format="WAV")
    return stream
