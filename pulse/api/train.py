"""`pulse.train`: check its arguments, run the child process, and relay that process's messages."""

import hashlib
import json
import os
import re
import subprocess
import sys
import threading
import warnings
from argparse import ArgumentParser, ArgumentTypeError
from collections import deque
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from pulse.api.child import Request
from pulse.audio.folders import recording_ids
from pulse.audio.writer import Encoding, open_for_writing
from pulse.bin import prepare
from pulse.config.parsing import DEFAULT_CONF, keyword_settings
from pulse.config.values import Parser, integer, number
from pulse.data.datadir import KINDS, SPLITS, scp_value
from pulse.errors import PulseError, PulseWarning, did_you_mean
from pulse.io.digests import digest
from pulse.io.files import replacing
from pulse.io.kaldi_tables import write_table
from pulse.processes import describe_status
from pulse.progress import STEP_LINE
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import MAX_BAD_SHARE
from pulse.recipe.template import CONFS

if TYPE_CHECKING:
    from pulse.inference.enhancer import Enhancer


# Turn folders, lists of files and arrays into the paths that stage 0 reads.

_MOST_CHANNELS = 16


def as_path(name: str, audio: Any, rate: object, store: Path) -> Path:
    """Lists and arrays go into `store`, named by their content, so that a second call resumes."""
    if isinstance(audio, str | os.PathLike):
        return Path(audio).expanduser().absolute()
    if not isinstance(audio, Iterable):
        raise PulseError(f"{name}: give a folder, a list of files, or arrays with rate=")
    items: list[Any] = [audio] if _is_samples(audio) else list(audio)
    if not items:
        raise PulseError(f"{name}: the list is empty; give at least one recording")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return _listed(name, [Path(os.path.abspath(Path(i).expanduser())) for i in items], store)
    if not all(map(_is_samples, items)):
        raise PulseError(f"{name}: give a list of files or a list of arrays, with nothing else")
    if not isinstance(rate, Real) or not float(rate) >= 1 or float(rate) % 1:
        raise PulseError(f"{name}: arrays need rate=, their sample rate in whole Hz")
    return _written(name, items, int(float(rate)), store)


def _is_samples(item: Any) -> bool:
    """An array or tensor of numbers, as against a table's column of file names."""
    return hasattr(item, "shape") and getattr(getattr(item, "dtype", None), "kind", "f") not in "OU"


def _listed(name: str, files: list[Path], store: Path) -> Path:
    for file in files:
        if not file.is_file():
            raise PulseError(f"{file}: no such file; a list for {name}= holds audio files")
    parent = Path(os.path.commonpath([file.parent for file in files]))
    ids = recording_ids(sorted(set(files)), parent)
    table = {key: scp_value(file, store) for key, file in ids.items()}
    write_table(path := store / f"{digest(table)}.scp", table)
    return path


def _written(name: str, items: list[Any], rate: int, store: Path) -> Path:
    checksum = hashlib.sha256()
    for index, item in enumerate(items):
        columns = _columns(f"{name}[{index}]", item)
        checksum.update(f"{rate} {columns.shape}".encode() + columns.tobytes())
    folder = store / checksum.hexdigest()[:16]
    for index, item in enumerate(items):
        if not (path := folder / f"{index:06d}.wav").exists():
            columns = _columns(name, item)
            with (
                replacing(path) as partial,
                open_for_writing(partial, path, rate, columns.shape[1], Encoding()) as file,
            ):
                file.write(columns)
    return folder


def _columns(where: str, item: Any) -> np.ndarray:
    if hasattr(item, "detach"):
        item = (item.float() if item.is_floating_point() else item).detach().cpu().numpy()
    audio = np.asarray(item)
    if audio.dtype.kind != "f":
        raise PulseError(f"{where}: must hold floats; scale integers to [-1, 1]")
    if audio.ndim not in (1, 2) or not audio.size or len(np.atleast_2d(audio)) > _MOST_CHANNELS:
        raise PulseError(
            f"{where}: has shape {audio.shape}; give (samples,) or (channels, samples), "
            "and several recordings as a list"
        )
    if not np.isfinite(audio).all():
        raise PulseError(f"{where}: holds NaN or infinite samples")
    return np.atleast_2d(audio).T.astype(np.float32)


# Run the child, and turn its log into a progress bar, warnings and errors.

# With these the child would take itself for a rank of the caller's job, and might requeue it.
_CALLERS_JOB = re.compile(
    r"SLURM_(?!CPUS_)|TORCHELASTIC_|(LOCAL_)?(RANK|WORLD_SIZE)$|PULSE_TERMINAL"
)
_FLAG = re.compile(r"(?<!\S)--([a-z][a-z-]*)")


class _Bar(tqdm):
    """Without the thread and the multiprocessing lock that tqdm would leave in the caller."""

    monitor_interval = 0
    _lock = threading.RLock()


def run_child(request: Request) -> None:
    log = Path(request.exp, "log/train.log")
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    told: set[str] = set()
    bar = None
    with closing(_output(request, log)) as lines:
        try:
            for line in lines:
                if line.startswith("WARNING: ") and line not in told:
                    told.add(line)
                    warnings.warn(_in_keywords(line), PulseWarning, stacklevel=3)
                elif is_watched and (step := STEP_LINE.match(line)):
                    if bar is None or bar.desc != step[1]:
                        if bar is not None:
                            bar.close()
                        bar = _Bar(
                            desc=step[1], initial=int(step[2]), total=int(step[3]), unit="step"
                        )
                    bar.update(int(step[2]) - bar.n)
        finally:
            if bar is not None:
                bar.close()


def _output(request: Request, log: Path) -> Generator[str, None, None]:
    """The child's lines. If the caller leaves early, as on Ctrl-C, the child saves first."""
    log.parent.mkdir(parents=True, exist_ok=True)
    Path(request.root).mkdir(parents=True, exist_ok=True)
    last = deque[str](maxlen=8)
    with log.open("a", 1, "utf-8") as copy, _start(request) as child:
        assert child.stdin and child.stdout
        try:
            with suppress(BrokenPipeError):
                print(json.dumps(asdict(request)), file=child.stdin, flush=True)
            for line in child.stdout:
                copy.write(line)
                last.append(line.rstrip("\n"))
                yield last[-1]
        except BaseException:
            child.terminate()
            copy.writelines(child.stdout)
            raise
        finally:
            child.wait()
    if child.returncode:
        errors = [_in_keywords(line) for line in last if line.startswith("ERROR: ")]
        ending = [f"{log}: training ended: {describe_status(child.returncode)}", *last]
        raise PulseError(errors[-1] if errors else "\n".join(ending))


def _start(request: Request) -> subprocess.Popen[str]:
    environment = {k: v for k, v in os.environ.items() if not _CALLERS_JOB.match(k)}
    # The caller's own path, so that the child finds the same PULSE, method and net.
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    environment |= {"PULSE_CALLER": os.getcwd(), "PYTHONIOENCODING": "utf-8"}
    return subprocess.Popen(
        [sys.executable, "-m", "pulse.api.child"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        cwd=request.root,
        env=environment,
        start_new_session=True,
    )


def _in_keywords(line: str) -> str:
    """A message of the commands, with `noisy=` for `--noisy`."""
    message = line.partition(": ")[2].replace("--tag", "--exp")
    return _FLAG.sub(lambda flag: f"{flag[1].replace('-', '_')}=", message)


# `pulse.train`, and the checking of its keywords.

PathName = str | os.PathLike[str]
_AUDIO = [f"{split}_{kind}".removeprefix("train_") for split in SPLITS for kind in KINDS]
_PATHS = ("recordings", "labels", "noise_labels")


def train(
    noisy: Any = None,
    noise: Any = None,
    *,
    exp: PathName,
    conf: PathName | None = None,
    rate: int | None = None,
    root: PathName | None = None,
    report: bool = False,
    ngpu: int = 0,
    max_bad_share: float = MAX_BAD_SHARE,
    **keywords: Any,
) -> "Enhancer":
    """Train a denoiser, or resume training it, as stages 0 to 3 of run.sh do.

    Args:
        noisy: Recordings with the sound you want: a folder, a Kaldi data directory or wav.scp,
            a list of files, or arrays, each (samples,) or (channels, samples).
        noise: Recordings of the noise alone, in any of those forms. Without it, the pauses
            of the noisy recordings serve.
        exp: The folder for the model, the checkpoints and the log.
        conf: A YAML of settings, or the name of a released one, such as "pulse_cpu".
        rate: The sample rate of arrays, in Hz.
        root: The folder for data/ and dump/, which experiments can share; by default, `exp`.
        report: Also run stages 4 and 5, which write RESULTS.md and report.html.
        ngpu: GPUs to train on; 0 is the CPU.
        max_bad_share: Stop if more of a set's recordings cannot be used.
        **keywords: Any YAML key, and run.sh's other data options, such as `labels`.
    """
    folder = Path(exp).expanduser().absolute()
    home = Path(root).expanduser().absolute() if root else folder
    keywords |= {"noisy": noisy, "noise": noise}
    data = {name: keywords.pop(name, None) for name in _data_keywords()}
    values = {key: _importable(value) for key, value in keywords.items()}
    settings = keyword_settings(_find_conf(conf), values, "pulse.train")
    share = _checked("max_bad_share", max_bad_share, number(0, 1))
    gpus = _checked("ngpu", ngpu, integer(0))
    flags = [f"--{key}={value}" for key, value in settings.in_effect().items()]
    try:
        options = [
            f"{name}={_data_value(name, value, rate, home)}"
            for name, value in data.items()
            if value is not None
        ]
        run_child(Request(str(home), str(folder), options, flags, share, gpus, bool(report)))
    except OSError as error:
        raise PulseError(f"{error.filename or folder}: {error.strerror or error}") from error
    from pulse.inference.enhancer import Enhancer

    return Enhancer(Experiment(folder).model, net=settings.net.net)


def _data_keywords() -> list[str]:
    prepare.add_arguments(parser := ArgumentParser())
    names = [name.removeprefix("train_") for name in vars(parser.parse_args(["out"]))]
    return [name for name in names if name not in ("out", "settings_flags")]


def _data_value(name: str, value: Any, rate: int | None, root: Path) -> object:
    if name in _AUDIO:
        return as_path(name, value, rate, root / "data/.given")
    if name in _PATHS:
        if not isinstance(value, str | os.PathLike):
            raise PulseError(f"{name}: give one file or folder")
        return Path(value).expanduser().absolute()
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


def _find_conf(conf: PathName | None) -> Path:
    if conf is None:
        return DEFAULT_CONF
    if (path := Path(conf).expanduser()).is_file():
        return path
    if str(conf) not in CONFS:
        hint = did_you_mean(path.stem, CONFS) or f"; ours are {', '.join(sorted(CONFS))}"
        raise PulseError(f"{conf}: no such YAML{hint}")
    return CONFS[str(conf)]


def _importable(value: object) -> object:
    if not isinstance(value, type):
        return value
    if value.__module__ == "__main__" or value.__name__ != value.__qualname__:
        raise PulseError(
            f"{value.__name__}: training runs in a process of its own, which has to import "
            "this class; put it at the top level of a .py file"
        )
    return f"{value.__module__}:{value.__name__}"


def _checked(name: str, value: object, parse: Parser) -> Any:
    try:
        return parse(str(value))
    except ArgumentTypeError as error:
        raise PulseError(f"pulse.train: {name}: {error}") from error
