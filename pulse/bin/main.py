"""The `pulse` command. It imports a subcommand only when that is called."""

import argparse
import importlib
import inspect
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NoReturn

from pulse import __version__
from pulse.errors import JobsFailed, PulseError, did_you_mean, printable
from pulse.processes import exiting_on_signals, require_unix

logger = logging.getLogger("pulse")

COMMANDS = {
    "learn": "train a model from your recordings, with no recipe or shell",
    "new-recipe": "write a recipe for your own recordings",
    "validate": "open the audio of a folder or data directory, and list every problem",
    "check": "try the launcher, the shared folder and each device, before a long job does",
    "enhance": "remove the noise from a file, a folder or a wav.scp",
    "detect": "write one table of the events in a file, a folder or a wav.scp",
    "score": "score enhanced audio or a table of events, and write a report (stage 5)",
    "export": "write a model as ONNX",
    "gather": "join the results of several experiments in one table",
    "clean": "list, or remove, the entries of data/ and dump/ that no experiment uses",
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
#: These name all that a signal must undo, and so need not unwind.
_EXIT_ON_SIGNALS = ("enhance", "detect", "validate")
#: These serve run.sh and its launchers.
_UNIX_ONLY = ("new-recipe", "check", "lock", "launch")
_BROKEN_PIPE = 141  # 128 + SIGPIPE


class _Parser(argparse.ArgumentParser):
    #: They may name the YAML whose defaults the help shows.
    arguments: Sequence[str] = ()

    def format_help(self) -> str:
        if self.get_default("settings_flags") is None:
            return super().format_help()
        from pulse.config.parsing import settings_help

        conf = self.get_default("conf")
        settings = settings_help([f"--conf={conf}"] if conf else self.arguments)
        return f"{super().format_help()}\n{settings}"

    def parse(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Options may come before, between or after the other arguments."""
        self.arguments = arguments
        if self.get_default("settings_flags") is None:
            options, rest = self.parse_known_args(arguments)
            is_list = any(action.nargs in ("+", "*") for action in self._actions)
            parse_again = self.parse_intermixed_args if is_list else self.parse_args
            return parse_again(arguments) if rest else options
        own, settings = self._without_settings(arguments)
        try:
            options, rest = self.parse_known_args(own)
        except PulseError:
            from pulse.config.parsing import parse_settings

            if settings:  # A misspelt flag may have taken the argument that is missing.
                parse_settings(settings)
            raise
        options.settings_flags = settings + rest
        return options

    def _without_settings(self, arguments: Sequence[str]) -> tuple[list[str], list[str]]:
        """argparse would take the value of a flag that it does not know as a positional."""
        own, settings, words = list[str](), list[str](), list(arguments)
        while words and words[0] != "--":
            flag = re.fullmatch(r"(--[\w-]+)(=.*)?", word := words.pop(0), re.DOTALL)
            if not flag or flag[1] in self._option_string_actions:
                own.append(word)
            elif flag[2] or not words or words[0].startswith("--"):
                settings.append(word)
            else:
                settings += [word, words.pop(0)]
        return own + words, settings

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
    if name.startswith("-"):
        raise PulseError(f"the command comes first, before '{name}'; see pulse --help")
    if name not in known:
        raise PulseError(f"no command '{name}'{did_you_mean(name, known) or '; see pulse --help'}")
    if name in _UNIX_ONLY:
        require_unix(f"pulse {name}")
    with exiting_on_signals() if name in _EXIT_ON_SIGNALS else nullcontext():
        description, add_arguments, run = _load(name.replace("-", "_"))
        parser = _Parser(
            prog=f"pulse {name}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add_arguments(parser)
        options = parser.parse(arguments)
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
    if name in ("enhance", "detect"):
        # Read when numpy loads. Its products are small, and workers many.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return reporting_errors(name, lambda: dispatch(name, arguments))


def reporting_errors(name: str, work: Callable[[], int]) -> int:
    """Set this process up as a command, and turn a user's mistake into a line and a status."""
    # Windows would write to a file or a pipe in a code page, which holds few scripts.
    encoding = "utf-8" if sys.platform == "win32" else None
    for stream in (sys.stdout, sys.stderr) if encoding else (sys.stdout,):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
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
    except ModuleNotFoundError as error:
        if (error.name or "pulse").startswith("pulse"):
            raise
        logger.error("pulse %s needs the package %s; install PULSE in full", name, error.name)
    except JobsFailed as failure:
        return failure.status
    except BrokenPipeError:
        return _BROKEN_PIPE
    except OSError as error:
        logger.error("%s: %s", error.filename or f"pulse {name}", error.strerror or error)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 1
