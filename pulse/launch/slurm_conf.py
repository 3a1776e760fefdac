"""Kaldi's conf/slurm.conf, which turns a launcher's options into sbatch's."""

import re
import shlex
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.text import read_lines

# For the options that a site's file does not mention.
_BUILT_IN = {
    ("time", "*"): "--time $0",
    ("mem", "*"): "--mem-per-cpu $0",
    ("mem", "0"): "",
    ("num_threads", "*"): "--cpus-per-task $0",
    ("num_nodes", "*"): "--nodes $0",
    ("gpu", "*"): "--gres=gpu:$0",
    ("gpu", "0"): "",
    ("name", "*"): "--job-name $0",
    ("partition", "*"): "--partition $0",
    ("account", "*"): "--account $0",
    ("constraint", "*"): "--constraint $0",
}
_LINE = re.compile(r"(?:(command)|(option|default)\s+([\w-]+)=(\S+))\s*(.*)")


def sbatch_command(path: Path, options: dict[str, str]) -> list[str]:
    """The words of the `command` line, followed by those of each option's rule."""
    command, rules, defaults = _read(path)
    own_names = {name for name, _ in rules}
    rules |= {key: _words(text) for key, text in _BUILT_IN.items() if key[0] not in own_names}
    chosen = defaults | options
    # In sbatch the last word wins. So given options follow the defaults, and among each, gpu
    # comes first and partition last: sites' gpu rules also set times, CPUs and partitions.
    for name in sorted(chosen, key=lambda n: (n in options, n != "gpu", n == "partition")):
        words = rules.get((name, chosen[name]), rules.get((name, "*")))
        if words is None:
            raise PulseError(
                f"{path}: no rule for --{name.replace('_', '-')} {chosen[name]}; "
                f"add a line 'option {name}=* ...'"
            )
        command += [word.replace("$0", chosen[name]) for word in words]
    return command


def _words(text: str) -> list[str]:
    return shlex.split(text, comments=True)


def _read(path: Path) -> tuple[list[str], dict[tuple[str, str], list[str]], dict[str, str]]:
    command, rules, defaults = [], {}, {}
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            if not (match := _LINE.fullmatch(line.strip())):
                raise ValueError("unknown form")
            words, name = _words(match[5]), (match[3] or "").replace("-", "_")
        except ValueError as error:
            raise PulseError(
                f"{path}:{number}: {str(error).lower()}; write 'command ...', "
                "'option NAME=VALUE ...' or 'default NAME=VALUE'"
            ) from error
        if match[1]:
            command = words
        elif match[2] == "option":
            rules[name, match[4]] = words
        else:
            defaults[name] = match[4]
    if not command:
        raise PulseError(f"{path}: has no 'command' line; add 'command sbatch'")
    return command, rules, defaults
