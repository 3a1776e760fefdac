"""Settings from a YAML file, overridden by flags."""

import io
import sys
from argparse import ArgumentTypeError
from collections.abc import Sequence
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, NoReturn

import configargparse
import yaml

from pulse.config.settings import Settings
from pulse.errors import PulseError, did_you_mean
from pulse.io.files import write_text
from pulse.io.text import read_lines

MAX_YAML_BYTES = 1 << 20


def setting_fields() -> dict[str, Field[Any]]:
    return {key.name: key for group in vars(Settings()).values() for key in fields(group)}


def read_yaml(path: Path) -> dict[str, str]:
    """The checked `key: value` pairs of a file, still as text.

    Reading events, not objects, keeps line numbers, takes `1e-3` as a number, and
    refuses nesting and aliases before they can grow.
    """
    text = "\n".join(read_lines(path, MAX_YAML_BYTES)).replace("\t", " ").replace("\xa0", " ")
    scalars: list[yaml.ScalarEvent] = []
    mappings = 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            mappings += isinstance(event, yaml.MappingStartEvent)
            is_stray = isinstance(event, yaml.ScalarEvent) and event.value and not mappings
            is_nested = mappings > 1 or isinstance(event, yaml.SequenceStartEvent | yaml.AliasEvent)
            if is_stray or is_nested:
                raise PulseError(
                    f"{_where(path, event.start_mark)}: write one flat 'key: value' a line, "
                    "with no lists, nesting or aliases"
                )
            if isinstance(event, yaml.ScalarEvent) and mappings:
                scalars.append(event)
    except yaml.YAMLError as error:
        where = _where(path, getattr(error, "problem_mark", None))
        cause = getattr(error, "problem", None) or "a control character"
        raise PulseError(f"{where}: not YAML ({cause}); write 'key: value' lines") from error
    return _checked(path, scalars)


def _where(path: Path, mark: Any) -> str:
    return f"{path}:{mark.line + 1}" if mark else str(path)


def _checked(path: Path, scalars: list[yaml.ScalarEvent]) -> dict[str, str]:
    known, values = setting_fields(), dict[str, str]()
    for name, value in zip(scalars[::2], scalars[1::2], strict=False):
        key, where = name.value.replace("-", "_"), _where(path, name.start_mark)
        if key not in known:
            hint = did_you_mean(key.lower(), known) or "; 'pulse train --help' lists the keys"
            raise PulseError(f"{where}: unknown key '{name.value}'{hint}")
        if key in values:
            raise PulseError(f"{where}: '{key}' is set twice; remove one")
        try:
            known[key].metadata["parse"](value.value)
        except ArgumentTypeError as error:
            raise PulseError(f"{where}: {key}: {error}") from error
        values[key] = value.value
    return values


def write_yaml(path: Path, settings: Settings) -> None:
    write_text(path, yaml.safe_dump(settings.flat(), sort_keys=False))


class _SettingsParser(configargparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # configargparse wraps what the reader of the file has raised.
        if isinstance(cause := sys.exc_info()[1], PulseError):
            raise cause
        raise PulseError(f"{message}; 'pulse train --help' lists the settings")


def _open_checked(path: str, *_: Any) -> io.StringIO:
    stream = io.StringIO(yaml.safe_dump(read_yaml(Path(path))))
    stream.name = path
    return stream


def settings_parser() -> configargparse.ArgumentParser:
    parser = _SettingsParser(
        add_help=False,
        usage=configargparse.SUPPRESS,
        allow_abbrev=False,
        add_config_file_help=False,
        config_file_parser_class=configargparse.YAMLConfigFileParser,
        config_file_open_func=_open_checked,
    )
    group = parser.add_argument_group("settings (each is also a YAML key; flags win)")
    group.add_argument("--conf", is_config_file=True, metavar="YAML", help="file of settings")
    for name, key in setting_fields().items():
        group.add_argument(
            *dict.fromkeys((f"--{name.replace('_', '-')}", f"--{name}")),
            type=key.metadata["parse"],
            default=key.default,
            metavar="X",
            help=f"{key.metadata['help']} (default: {key.default})",
        )
    return parser


def parse_settings(arguments: Sequence[str]) -> Settings:
    """Read `--conf FILE` and any `--key value` flags."""
    return Settings.from_flat(vars(settings_parser().parse_args(list(arguments))))
