"""`pulse.train`, and the checking of its keywords."""

import os
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse.api.audio_arguments import as_path
from pulse.api.child import Request
from pulse.api.supervision import run_child
from pulse.bin import prepare
from pulse.config.parsing import DEFAULT_CONF, keyword_settings
from pulse.config.values import Parser, integer, number
from pulse.data.names import KINDS, SPLITS
from pulse.errors import PulseError, did_you_mean
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import MAX_BAD_SHARE
from pulse.recipe.template import TEMPLATE

if TYPE_CHECKING:
    from pulse.inference.enhancer import Enhancer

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
    flags = [f"--{key}={value}" for key, value in settings.flat().items()]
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
    released = {path.stem: path for path in TEMPLATE.glob("conf/*.yaml")}
    if (path := Path(conf).expanduser()).is_file():
        return path
    if str(conf) not in released:
        hint = did_you_mean(path.stem, released) or f"; ours are {', '.join(sorted(released))}"
        raise PulseError(f"{conf}: no such YAML{hint}")
    return released[str(conf)]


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
