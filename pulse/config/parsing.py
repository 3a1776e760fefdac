"""Settings from a YAML file, overridden by flags."""

import io
import json
from argparse import ArgumentTypeError
from collections.abc import Mapping, Sequence
from dataclasses import Field
from pathlib import Path
from typing import Any, NoReturn

import configargparse
import yaml

from pulse.config.parts import TABLES
from pulse.config.settings import Settings, setting_fields
from pulse.errors import PulseError, did_you_mean
from pulse.io.files import write_text
from pulse.io.text import read_lines

#: What `pulse.train` and a new recipe use unless they are given another.
DEFAULT_CONF = Path(__file__).parents[1] / "conf/default.yaml"
MAX_YAML_BYTES = 1 << 20
Known = Mapping[str, Field[Any]]


def _read_entries(path: Path) -> list[tuple[str, str, str]]:
    """The place, the key and the value of each line, as text.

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
    pairs = zip(scalars[::2], scalars[1::2], strict=False)
    return [(_where(path, name.start_mark), name.value, value.value) for name, value in pairs]


def _where(path: Path, mark: Any) -> str:
    return f"{path}:{mark.line + 1}" if mark else str(path)


def _checked(entries: list[tuple[str, str, str]], known: Known) -> dict[str, str]:
    values = dict[str, str]()
    for where, name, text in entries:
        key = name.replace("-", "_")
        if key not in known:
            hint = did_you_mean(key.lower(), known) or "; 'pulse train --help' lists the keys"
            raise PulseError(f"{where}: unknown key '{name}'{hint}")
        if key in values:
            raise PulseError(f"{where}: '{key}' is set twice; remove one")
        try:
            known[key].metadata["parse"](text)
        except ArgumentTypeError as error:
            raise PulseError(f"{where}: {key}: {error}") from error
        values[key] = text
    return values


def write_yaml(path: Path, settings: Settings) -> None:
    write_text(path, yaml.safe_dump(settings.flat(), sort_keys=False))


class _SettingsParser(configargparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PulseError(f"{message}; 'pulse train --help' lists the settings")


class _Entries(configargparse.ConfigFileParser):
    """Hands configargparse the lines that were read and checked here."""

    def parse(self, stream: Any) -> dict[str, str]:
        return json.load(stream)


def _settings_parser(known: Known, values: dict[str, str]) -> configargparse.ArgumentParser:
    parser = _SettingsParser(
        add_help=False,
        usage=configargparse.SUPPRESS,
        allow_abbrev=False,
        add_config_file_help=False,
        config_file_parser_class=_Entries,
        config_file_open_func=lambda *_: io.StringIO(json.dumps(values)),
    )
    group = parser.add_argument_group("settings (each is also a YAML key; flags win)")
    group.add_argument("--conf", is_config_file=True, metavar="YAML", help="file of settings")
    for name, key in known.items():
        group.add_argument(
            *dict.fromkeys((f"--{name.replace('_', '-')}", f"--{name}")),
            type=key.metadata["parse"],
            default=key.default,
            metavar="X",
            help=f"{key.metadata['help']} (default: {key.default})".replace("%", "%%"),
        )
    return parser


def settings_help() -> str:
    return _settings_parser(setting_fields(), {}).format_help()


def _read_conf(arguments: Sequence[str]) -> tuple[Known, dict[str, str]]:
    """The keys that there are, which depend on the method and the net, and the YAML's values."""
    parser = _SettingsParser(add_help=False, allow_abbrev=False)
    for name in ("conf", *TABLES):
        parser.add_argument(f"--{name}")
    flags = vars(parser.parse_known_args(list(arguments))[0])
    entries = [] if flags["conf"] is None else _read_entries(Path(flags["conf"]))
    names = {key: text for _, key, text in entries} | {k: v for k, v in flags.items() if v}
    # Any other name is one of ours, or is refused with its line number.
    known = setting_fields(**{k: names[k].strip() for k in TABLES if ":" in names.get(k, "")})
    return known, _checked(entries, known)


def parse_settings(arguments: Sequence[str]) -> Settings:
    """Read `--conf FILE` and any `--key value` flags."""
    values = vars(_settings_parser(*_read_conf(arguments)).parse_args(list(arguments)))
    del values["conf"]
    settings = Settings.from_flat(values)
    for part in settings.declared_parts:
        part.check(settings)
    return settings


def keyword_settings(conf: Path, keywords: Mapping[str, object], caller: str) -> Settings:
    """A YAML, overridden by Python values that are checked as its lines are."""
    entries = [(caller, key, str(value)) for key, value in keywords.items()]
    arguments = [f"--conf={conf}", *(f"--{key}={text}" for _, key, text in entries)]
    _checked(entries, _read_conf(arguments)[0])
    return parse_settings(arguments)
