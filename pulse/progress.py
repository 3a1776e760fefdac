"""Progress: bars at a terminal, the time that training will take, and lines from its log."""

import logging
import math
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

logger = logging.getLogger(__name__)
#: The trainer's line of progress: the phase, the step and the phase's length.
STEP_LINE = re.compile(r"(\w+(?: \w+)?) step (\d+)/(\d+): ")
#: How that line ends: the step and the length of all the phases together.
RUN_STEPS = re.compile(r" \((\d+)/(\d+) in all\)$")
_NEWS = ("Expected time", "Training on", "Resuming at", "The prior is", "Curves and clips")
_POLL_SECONDS, _STEP_LINE_SECONDS = 1.0, 30.0
#: run.sh names its terminal here, because the output of its jobs goes to logs.
TERMINAL = "PULSE_TERMINAL"
_SECONDS_TO_FORECAST, _DAY = 5, 86_400
_QUICKER = (
    "Use GPUs (--ngpu), or run the paper's method in minutes on a CPU with "
    "--conf conf/pulse_cpu.yaml."
)


@contextmanager
def progress_bar(show: bool = True, **options: Any) -> Iterator[tqdm]:
    with ExitStack() as stack:
        stream = sys.stderr
        if os.environ.get(TERMINAL):
            with suppress(OSError):
                stream = stack.enter_context(open(os.environ[TERMINAL], "w"))
        hidden = not (show and stream.isatty())
        yield stack.enter_context(tqdm(file=stream, disable=hidden, dynamic_ncols=True, **options))


class Forecast:
    """Says once how long the main phase will take."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        #: The first step that was seen to end, and when. It is slower than the others.
        self._first: tuple[int, float] | None = None
        self._last_step: int | None = None
        self._is_said = False

    def update(self, step: int) -> None:
        has_advanced, self._last_step = step != self._last_step, step
        if self._is_said or not step:
            return
        if not self._first or not has_advanced:
            self._first = step, time.monotonic()
            return
        done, seconds = step - self._first[0], time.monotonic() - self._first[1]
        if seconds >= _SECONDS_TO_FORECAST:
            self._is_said, left = True, seconds / done * (self._steps - step)
            text = f"Expected time: {_duration(left)} more, at {seconds / done:.2g} s a step"
            if left < _DAY:
                logger.info("%s", text)
            else:
                logger.warning("%s. %s", text, _QUICKER)


def _duration(seconds: float) -> str:
    units = (("days", _DAY), ("hours", 3600), ("minutes", 60))
    unit, length = next((u for u in units if seconds >= 2 * u[1]), ("seconds", 1))
    return f"about {seconds / length:.0f} {unit}"


class Relay:
    """Repeats what a job adds to its log: news and warnings at once, and steps now and then."""

    def __init__(self, log: Path) -> None:
        self.warned: set[str] = set()
        self._log, self._offset, self._last_line = log, 0, b""
        self._step, self._step_due = "", -math.inf
        self._new_lines()  # Those of earlier runs.

    def poll(self, is_last: bool = False) -> None:
        for line in self._new_lines():
            if STEP_LINE.match(line):
                self._step = line
            elif line.startswith(_NEWS):
                _say(logging.INFO, line)
            elif (text := line.removeprefix("WARNING: ")) != line and text not in self.warned:
                self.warned.add(text)
                _say(logging.WARNING, text)
        if self._step and (is_last or time.monotonic() >= self._step_due):
            _say(logging.INFO, self._step)
            self._step, self._step_due = "", time.monotonic() + _STEP_LINE_SECONDS

    def _new_lines(self) -> list[str]:
        lines = []
        # Opened anew each time, or NFS would not show what another node wrote.
        with suppress(OSError), self._log.open("rb") as stream:
            stream.seek(self._offset - len(self._last_line))
            if stream.read(len(self._last_line)) != self._last_line:
                # Kaldi's launchers start the log afresh.
                self._offset, self._last_line = stream.seek(0), b""
            while (line := stream.readline()).endswith(b"\n"):
                self._offset, self._last_line = stream.tell(), line
                lines.append(line.decode(errors="replace").rstrip())
        return lines


def _say(level: int, text: str) -> None:
    if terminal := os.environ.get(TERMINAL):
        with suppress(OSError), open(terminal, "w") as stream:
            stream.write("\r\x1b[K")  # Wipes the job's bar, which is then drawn below the text.
    logger.log(level, "%s", text)


@contextmanager
def relaying(log: Path) -> Iterator[set[str]]:
    """Run a `Relay` meanwhile. Yields the warnings that it has shown."""
    relay, is_over = Relay(log), threading.Event()

    def follow() -> None:
        while not is_over.wait(_POLL_SECONDS):
            relay.poll()

    (thread := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield relay.warned
    finally:
        is_over.set()
        thread.join()
        relay.poll(is_last=True)
