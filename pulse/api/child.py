"""The process that `pulse.train` starts. Its first line of input is a `Request`."""

import json
import os
import signal
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

from pulse.bin.main import dispatch, reporting_errors
from pulse.config.parsing import parse_settings
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline


@dataclass(frozen=True)
class Request:
    root: str
    exp: str
    #: Each as `name=value`.
    data_options: list[str]
    settings_flags: list[str]
    max_bad_share: float
    ngpu: int
    report: bool


def carry_out(request: Request) -> int:
    settings = parse_settings(request.settings_flags)
    experiment = Experiment(Path(request.exp))
    pipeline = Pipeline(Path(request.root), experiment, settings, request.data_options)
    with pipeline.opened() as staging:
        if not pipeline.keeps_its_data:
            options = (option.partition("=") for option in request.data_options)
            flags = [f"--{name.replace('_', '-')}={value}" for name, _, value in options]
            dispatch("prepare", [str(staging), *flags, *request.settings_flags])
            pipeline.adopt(staging, request.max_bad_share)
        arguments = [f"--dump={pipeline.dump()}", f"--exp={request.exp}", *request.settings_flags]
        on_terminate = signal.getsignal(signal.SIGTERM)
        if status := dispatch("train", [*arguments, f"--ngpu={request.ngpu}"]):
            return status
        signal.signal(signal.SIGTERM, on_terminate)
        dispatch("train", [*arguments, "--summary"])
        if request.report:
            pipeline.evaluate()
    return 0


def _stop_with_caller() -> None:
    """Save and end when the input closes, as it does if the caller is killed."""
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(pipe, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    received = Request(**json.loads(sys.stdin.readline()))
    _stop_with_caller()
    sys.exit(reporting_errors("train", lambda: carry_out(received)))
