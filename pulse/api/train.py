"""`pulse.train`."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse.api.arguments import checked, data_value, importable
from pulse.api.parent import run_child
from pulse.bin.learn import Request, data_options, find_conf
from pulse.config.parsing import DEFAULT_CONF, keyword_flags, keyword_settings
from pulse.config.values import integer, number
from pulse.errors import PulseError, PulseWarning
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import MAX_BAD_SHARE
from pulse.recipe.settling import default_conf

if TYPE_CHECKING:
    from pulse.inference.enhancer import Enhancer

PathName = str | os.PathLike[str]


def train(
    noisy: Any = None,
    noise: Any = None,
    *,
    exp: PathName,
    conf: PathName | None = None,
    init_model: PathName | None = None,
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
        conf: A YAML of settings, or the name of a released one, such as "pulse_cpu". By default
            it is "default", or with a `target`, "extraction".
        init_model: A model.pt to adapt. Training starts from its weights, sample rate and STFT.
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
    data = {name: v for name in data_options() if (v := keywords.pop(name, None)) is not None}
    values = {key: importable(value) for key, value in keywords.items()}
    flags = keyword_flags(values)
    if conf is None:
        say = partial(warnings.warn, category=PulseWarning, stacklevel=3)
        named = [
            f"{name}="
            for name, value in data.items()
            if name != "target" or value not in ("", [], ())
        ]
        yaml = default_conf(DEFAULT_CONF, Experiment(folder), flags, named, say)
    else:
        yaml = find_conf(conf).absolute()
    settings = keyword_settings(yaml, values, "pulse.train")
    share = checked("max_bad_share", max_bad_share, number(0, 1))
    gpus = checked("ngpu", ngpu, integer(0))
    start = None if init_model is None else str(data_value("init_model", init_model, rate, home))
    try:
        options = [f"{name}={data_value(name, value, rate, home)}" for name, value in data.items()]
        places, flags = (str(home), str(folder)), [f"--conf={yaml}", *flags]
        run_child(Request(*places, options, flags, start, share, gpus, bool(report)))
    except OSError as error:
        raise PulseError(f"{error.filename or folder}: {error.strerror or error}") from error
    from pulse.inference.enhancer import Enhancer

    return Enhancer(Experiment(folder).model, net=settings.net.net)
