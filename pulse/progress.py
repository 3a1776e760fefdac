"""Progress bars, which appear only at a terminal."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from tqdm import tqdm

#: run.sh names its terminal here, because the output of its jobs goes to logs.
TERMINAL = "PULSE_TERMINAL"


@contextmanager
def progress_bar(show: bool = True, **options: Any) -> Iterator[tqdm]:
    with ExitStack() as stack:
        stream = sys.stderr
        if os.environ.get(TERMINAL):
            with suppress(OSError):
                stream = stack.enter_context(open(os.environ[TERMINAL], "w"))
        hidden = not (show and stream.isatty())
        yield stack.enter_context(tqdm(file=stream, disable=hidden, dynamic_ncols=True, **options))
