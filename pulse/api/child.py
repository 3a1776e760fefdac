"""The process that `pulse.train` starts. Its first line of input is a `Request`."""

import json
import os
import sys
import threading
from typing import IO

from pulse.bin.learn import Request, carry_out
from pulse.bin.main import reporting_errors
from pulse.processes import terminate_self


def _take_input() -> IO[bytes]:
    """On Windows, a library that loads would hang while a thread reads standard input itself."""
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    return open(pipe, "rb", buffering=0)


def _stop_with_caller(pipe: IO[bytes]) -> None:
    """Save and end when the caller asks, or when the pipe closes because it was killed."""
    pipe.read(1)
    terminate_self()


if __name__ == "__main__":
    caller = _take_input()
    request = Request(**json.loads(caller.readline()))
    threading.Thread(target=_stop_with_caller, args=(caller,), daemon=True).start()
    sys.exit(reporting_errors("train", lambda: carry_out(request)))
