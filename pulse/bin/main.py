"""The `pulse` command. It imports a subcommand only when that is called."""

import argparse
import importlib
import inspect
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from pulse import __version__
from pulse.errors import JobsFailed, PulseError, did_you_mean, printable

logger = logging.getLogger("pulse")

COMMANDS = {
    "new-recipe": "write a recipe for your own recordings",
    "validate": "open the audio of a folder or data directory, and list every problem",
    "check": "try the launcher, the shared folder and each device, before a long job does",
    "enhance": "remove the noise from a file, a folder or a wav.scp",
    "score": "score enhanced audio, and write a table and a report (stage 5)",
    "export": "write a model as ONNX",
    "gather": "join the results of several experiments in one table",
}
STEPS = {
    "prepare": "stage 0: data directories from folders, labels or Kaldi tables",
    "corpus": "stage 0: data directories from a public corpus, or from synthetic calls",
    "adopt": "stage 0: check data directories, and store them in data/",
    "cut": "stage 1: cut or mix clips",
    "dump": "stage 2: write STFTs to arks",
    "train": "stage 3: train, or resume training",
    "enhance-set": "stage 4: enhance the test clips",
    "locate": "settle an experiment's settings, and find its entries of data/ and dump/",
    "lock": "lock a file that the calling shell holds open",
    "launch": "run jobs here or on Slurm, with Kaldi's calling shape",
}
#: These are functions of steps.py. Every other command is a module of its own.
_THIN_STEPS = ("locate", "adopt", "cut", "dump", "enhance_set")


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        if self.get_default("settings_flags") is None:
            return super().format_help()
        from pulse.config.parsing import settings_help

        return f"{super().format_help()}\n{settings_help()}"

    def error(self, message: str) -> NoReturn:
        raise PulseError(f"{message}; see '{self.prog} --help'")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno > logging.INFO else ""
        return level + printable(record.getMessage())


def _overview() -> str:
    lines = ["usage: pulse COMMAND [--help] ...", "", "Train a denoiser with no clean audio."]
    for title, commands in (("Commands", COMMANDS), ("Steps that run.sh calls", STEPS)):
        lines += ["", f"{title}:", *(f"  {name:<13}{text}" for name, text in commands.items())]
    return "\n".join(lines)


def _load(name: str) -> tuple[str | None, Callable[..., None], Callable[..., int | None]]:
    """A command's description, the function that adds its arguments, and the one that runs it."""
    if name in _THIN_STEPS:
        steps = importlib.import_module("pulse.bin.steps")
        run = getattr(steps, name)
        return inspect.getdoc(run), getattr(steps, f"add_{name}_arguments"), run
    command = importlib.import_module(f"pulse.bin.{name}")
    return command.__doc__, command.add_arguments, command.run


def dispatch(name: str, arguments: Sequence[str]) -> int:
    known = COMMANDS | STEPS
    if name not in known:
        raise PulseError(f"no command '{name}'{did_you_mean(name, known) or '; see pulse --help'}")
    description, add_arguments, run = _load(name.replace("-", "_"))
    parser = _Parser(
        prog=f"pulse {name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_arguments(parser)
    if parser.get_default("settings_flags") is None:
        options = parser.parse_args(arguments)
    else:
        options, rest = parser.parse_known_args(arguments)
        options.settings_flags = rest
    options.command, options.arguments = name, list(arguments)
    return run(options) or 0


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"pulse {__version__}" if name == "--version" else _overview())
        return 0
    # Read when torch loads. A thread that spins while it waits can hold the very core that its
    # partner needs, and beside a busy process a step then takes tens of times as long.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    return reporting_errors(name, lambda: dispatch(name, arguments))


def reporting_errors(name: str, work: Callable[[], int]) -> int:
    """Set this process up as a command, and turn a user's mistake into a line and a status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine())
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    # Unwinding removes half-written files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return work()
    except PulseError as error:
        logger.error("%s", error)
    except JobsFailed as failure:
        return failure.status
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except OSError as error:
        logger.error("%s: %s", error.filename or f"pulse {name}", error.strerror or error)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 1
