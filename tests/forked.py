"""The `pulse` command in a real process that does not wait for torch to be imported."""

import multiprocessing
import os
import resource
import sys

from pulse.bin.main import main

_CONTEXT = multiprocessing.get_context("forkserver")
# torch imports the second of these with its first optimiser.
_CONTEXT.set_forkserver_preload(["pulse.recipe.training_process", "torch._dynamo"])


def _command(arguments, log, file_size):
    os.dup2(log.fileno(), 2)
    if file_size:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size))
    sys.exit(main(arguments))


class Forked:
    def __init__(self, *arguments, file_size=None):
        reader, writer = _CONTEXT.Pipe(duplex=False)
        words = list(map(str, arguments))
        self._process = _CONTEXT.Process(target=_command, args=(words, writer, file_size))
        with reader, writer:
            self._process.start()
            self.log = os.fdopen(os.dup(reader.fileno()))
        self.pid = self._process.pid

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self):
        """The exit status, and the rest of the log."""
        with self.log:
            rest = self.log.read()
        self._process.join()
        return self._process.exitcode, rest
