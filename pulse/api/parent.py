"""Run the child process, and turn its log into a progress bar, warnings and errors."""

import json
import os
import re
import subprocess
import sys
import threading
import warnings
from collections import deque
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from queue import Empty, SimpleQueue

from tqdm import tqdm

from pulse.bin.learn import Request
from pulse.errors import PulseError, PulseWarning
from pulse.processes import describe_status
from pulse.progress import RUN_STEPS

# With these the child would take itself for a rank of the caller's job, and might requeue it.
_CALLERS_JOB = re.compile(
    r"SLURM_(?!CPUS_)|TORCHELASTIC_|(LOCAL_)?(RANK|WORLD_SIZE)$|PULSE_TERMINAL"
)
_POLL_SECONDS = 0.2
_FLAG = re.compile(r"(?<!\S)--([a-z][a-z-]*)")


class _Bar(tqdm):
    """Without the thread and the multiprocessing lock that tqdm would leave in the caller."""

    monitor_interval = 0
    _lock = threading.RLock()


def run_child(request: Request) -> None:
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    told: set[str] = set()
    bar = None
    with closing(_output(request)) as lines:
        try:
            for line in lines:
                if line.startswith("WARNING: ") and line not in told:
                    told.add(line)
                    warnings.warn(_in_keywords(line), PulseWarning, stacklevel=3)
                elif is_watched and (run := RUN_STEPS.search(line)):
                    done, total = map(int, run.groups())
                    if bar is None:
                        bar = _Bar(initial=done, total=total, unit="step", smoothing=0.02)
                    bar.set_description(line.partition(" step ")[0], refresh=False)
                    bar.update(done - bar.n)
        finally:
            if bar is not None:
                bar.close()


def _output(request: Request) -> Generator[str, None, None]:
    """The child's lines. If the caller leaves early, as on Ctrl-C, the child saves first."""
    (log := request.log).parent.mkdir(parents=True, exist_ok=True)
    Path(request.root).mkdir(parents=True, exist_ok=True)
    last, lines = deque[str](maxlen=8), SimpleQueue[str | None]()

    def read() -> None:
        assert child.stdout
        for line in child.stdout:
            with suppress(OSError):  # The child says so itself if the disk is full.
                copy.write(line.encode())
            last.append(line.rstrip("\n"))
            lines.put(last[-1])
        lines.put(None)

    # A thread reads, since on Windows Ctrl-C interrupts neither a read nor an endless wait.
    with log.open("ab", 0) as copy, _start(request) as child:
        (reader := threading.Thread(target=read, daemon=True)).start()
        try:
            _tell(child, json.dumps(asdict(request)))
            while True:
                with suppress(Empty):
                    if (line := lines.get(timeout=_POLL_SECONDS)) is None:
                        break
                    yield line
        except BaseException:
            _tell(child, "stop")
            raise
        finally:
            reader.join()
            child.wait()
    if child.returncode:
        errors = [_in_keywords(line) for line in last if line.startswith("ERROR: ")]
        ending = [f"{log}: training ended: {describe_status(child.returncode)}", *last]
        raise PulseError(errors[-1] if errors else "\n".join(ending))


def _tell(child: subprocess.Popen[str], line: str) -> None:
    assert child.stdin
    with suppress(OSError):  # It has ended, and its status says why.
        os.write(child.stdin.fileno(), f"{line}\n".encode())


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
        # So that Ctrl-C reaches only the caller: on Unix, and on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _in_keywords(line: str) -> str:
    """A message of the commands, with `noisy=` for `--noisy`."""
    message = line.partition(": ")[2].replace("--tag", "--exp")
    return _FLAG.sub(lambda flag: f"{flag[1].replace('-', '_')}=", message)
