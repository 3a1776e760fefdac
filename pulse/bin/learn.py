"""Train a model from your recordings, as stages 0 to 3 of run.sh do. Writes EXP/model.pt.

  pulse learn --noisy FOLDER [--noise FOLDER] --exp exp/first

'pulse prepare --help' describes the ways to give recordings.
Ctrl-C saves a checkpoint, and the same command then goes on from it.
"""

import logging
import os
import signal
import sys
from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from tqdm.contrib.logging import logging_redirect_tqdm

from pulse.bin import prepare
from pulse.bin.main import dispatch
from pulse.bin.options import accept_settings, add_init_model_option
from pulse.config.parsing import DEFAULT_CONF, keyword_flags, parse_settings, write_yaml
from pulse.config.values import integer, number
from pulse.errors import PulseError, did_you_mean
from pulse.processes import INTERRUPTED, describe_status
from pulse.progress import STEP_LINE
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import MAX_BAD_SHARE, Pipeline
from pulse.recipe.settling import default_conf, settle
from pulse.recipe.template import CONFS

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A call of this command or of `pulse.train`. Either resumes the other's run."""

    root: str
    exp: str
    #: Each as `name=value`.
    data_options: list[str]
    #: `--conf`, and the keys that the user set.
    settings_flags: list[str]
    init_model: str | None
    max_bad_share: float
    ngpu: int
    report: bool

    @property
    def log(self) -> Path:
        return Path(self.exp, "log/train.log")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--exp", type=Path, required=True, help="the experiment's folder")
    for action in data_options().values():
        parser._add_action(action)
    parser.add_argument(
        "--conf",
        type=find_conf,
        default=DEFAULT_CONF,
        metavar="YAML",
        help=f"a file of settings, or one of {', '.join(CONFS)}; with --target, extraction",
    )
    add_init_model_option(parser)
    parser.add_argument("--root", type=Path, help="folder for data/ and dump/; by default, EXP")
    parser.add_argument(
        "--report", action="store_true", help="also write RESULTS.md and report.html"
    )
    parser.add_argument("--ngpu", type=integer(0), default=0, help="GPUs; 0 is the CPU")
    parser.add_argument(
        "--max-bad-share",
        type=number(0, 1),
        default=MAX_BAD_SHARE,
        metavar="SHARE",
        help="stop if more of a set's recordings cannot be used (default: %(default)s)",
    )
    accept_settings(parser)


def run(options: Namespace) -> int:
    data = [
        f"{name}={_text(value)}"
        for name, action in data_options().items()
        if (value := getattr(options, action.dest)) != action.default
    ]
    conf, flags = options.conf, options.settings_flags
    if conf is DEFAULT_CONF:  # The very object, so `--conf default` is a choice.
        conf = default_conf(conf, Experiment(Path(_text(options.exp))), flags, data, logger.info)
    parse_settings(flags := [f"--conf={conf}", *flags], logger.warning)
    request = Request(
        *(_text(options.root or options.exp), _text(options.exp), data, flags),
        options.init_model and _text(options.init_model),
        *(options.max_bad_share, options.ngpu, options.report),
    )
    with _logging_to(request.log):
        try:
            status = carry_out(request)
        except PulseError as error:
            logger.error("%s", error)
            return 1
        if status == INTERRUPTED:
            logger.info("Training was %s", describe_status(status))
    return status


def carry_out(request: Request) -> int:
    experiment, asked = Experiment(Path(request.exp)), parse_settings(request.settings_flags)
    pipeline = Pipeline(Path(request.root), experiment, asked, request.data_options)
    with pipeline.opened() as staging:
        init_model = Path(request.init_model) if request.init_model else None
        settings = settle(experiment, request.settings_flags, request.data_options, init_model)
        write_yaml(experiment.settled, settings)
        pipeline, keys = replace(pipeline, settings=settings), keyword_flags(settings.in_effect())
        if not pipeline.keeps_its_data:
            options = (option.partition("=") for option in request.data_options)
            flags = [f"--{name.replace('_', '-')}={value}" for name, _, value in options]
            dispatch("prepare", [str(staging), *flags, *keys])
            pipeline.adopt(staging, request.max_bad_share)
        arguments = [f"--dump={pipeline.dump()}", f"--exp={request.exp}", *keys]
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        if status := dispatch("train", [*arguments, f"--ngpu={request.ngpu}"]):
            return status
        for handler in handlers.items():
            signal.signal(*handler)
        dispatch("train", [*arguments, "--summary"])
        if request.report:
            pipeline.evaluate()
    return 0


def data_options() -> dict[str, Action]:
    """The options of stage 0, by their names as keywords."""
    prepare.add_arguments(parser := ArgumentParser(add_help=False))
    actions = (a for a in parser._actions if a.option_strings and a.default != SUPPRESS)
    return {action.dest.removeprefix("train_"): action for action in actions}


def find_conf(conf: str | os.PathLike[str]) -> Path:
    if (path := Path(conf).expanduser()).is_file():
        return path
    if str(conf) not in CONFS:
        hint = did_you_mean(path.stem, CONFS) or f"; ours are {', '.join(sorted(CONFS))}"
        raise PulseError(f"{conf}: no such YAML{hint}")
    return CONFS[str(conf)]


def _text(value: object) -> str:
    if isinstance(value, Path):
        return str(value.expanduser().absolute())
    return ",".join(value) if isinstance(value, list) else str(value)


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Keep the messages in a file too, and show them above the progress bar."""
    path.parent.mkdir(parents=True, exist_ok=True)
    log = logging.getLogger("pulse")
    kept = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    # The second of these puts the handlers back as they were.
    with closing(kept), logging_redirect_tqdm([log]):
        (shown,) = log.handlers
        shown.addFilter(_suit_terminal)
        kept.setFormatter(shown.formatter)
        log.addHandler(kept)
        yield


def _suit_terminal(record: logging.LogRecord) -> bool:
    """There are no tags here, and at a terminal the bar tells of the steps."""
    record.msg, record.args = record.getMessage().replace("a new --tag", "a new --exp"), None
    return not (sys.stderr.isatty() and STEP_LINE.match(record.msg))
