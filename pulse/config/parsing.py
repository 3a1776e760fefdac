"""Settings from a YAML file, overridden by flags."""

import warnings
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field
from pathlib import Path
from typing import Any, NoReturn

import yaml

from pulse.config.keys import TABLES
from pulse.config.settings import Settings, setting_fields
from pulse.errors import PulseError, PulseWarning, did_you_mean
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


def _checked(entries: list[tuple[str, str, str]], known: Known) -> dict[str, Any]:
    values = dict[str, Any]()
    for where, name, text in entries:
        key = name.replace("-", "_")
        if key not in known:
            hint = did_you_mean(key.lower(), known) or "; 'pulse train --help' lists the keys"
            raise PulseError(f"{where}: unknown key '{name}'{hint}")
        if key in values:
            raise PulseError(f"{where}: '{key}' is set twice; remove one")
        try:
            values[key] = known[key].metadata["parse"](text)
        except ArgumentTypeError as error:
            raise PulseError(f"{where}: {key}: {error}") from error
    return values


def read_yaml(path: Path) -> dict[str, str]:
    """Each key's text, unchecked. Imports no method or net."""
    return {key.replace("-", "_"): text for _, key, text in _read_entries(path)}


def write_yaml(path: Path, settings: Settings) -> None:
    write_text(path, yaml.safe_dump(settings.in_effect(), sort_keys=False))


class _Parser(ArgumentParser):
    def __init__(self) -> None:
        super().__init__(add_help=False, usage=SUPPRESS, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise PulseError(f"{message}; 'pulse train --help' lists the settings")


def choosing_flags(arguments: Sequence[str]) -> dict[str, str]:
    """Those of `--conf`, `--method` and `--net` that are given."""
    parser = _Parser()
    for name in ("conf", *TABLES):
        parser.add_argument(f"--{name}")
    flags = vars(parser.parse_known_args(list(arguments))[0])
    return {name: text for name, text in flags.items() if text is not None}


def _read_conf(arguments: Sequence[str]) -> tuple[Known, dict[str, Any]]:
    """The keys that there are, which depend on the method and the net, and the YAML's values."""
    flags = choosing_flags(arguments)
    entries = _read_entries(Path(flags["conf"])) if "conf" in flags else []
    names = {key: text for _, key, text in entries} | {k: v for k, v in flags.items() if v}
    # Any other name is one of ours, or is refused with its line number.
    known = setting_fields(**{k: names[k].strip() for k in TABLES if ":" in names.get(k, "")})
    return known, _checked(entries, known)


def _flag_parser(known: Known, in_yaml: Mapping[str, Any]) -> ArgumentParser:
    parser = _Parser()
    group = parser.add_argument_group("settings (each is also a YAML key; flags win)")
    group.add_argument("--conf", metavar="YAML", help="file of settings, which sets the defaults")
    for name, key in known.items():
        text = f"{key.metadata['help']} (default: {in_yaml.get(name, key.default)})"
        group.add_argument(
            *dict.fromkeys((f"--{name.replace('_', '-')}", f"--{name}")),
            type=key.metadata["parse"],
            default=SUPPRESS,
            metavar="X",
            help=text.replace("%", "%%"),
        )
    return parser


def settings_help(arguments: Sequence[str]) -> str:
    """The flags, with the defaults of the YAML that the arguments name."""
    return _flag_parser(*_read_conf(arguments)).format_help()


def flag_values(arguments: Sequence[str]) -> dict[str, Any]:
    """The keys that flags set, and `conf`."""
    return vars(_flag_parser(*_read_conf(arguments)).parse_args(list(arguments)))


def parse_settings(
    arguments: Sequence[str], warn: Callable[[str], object] | None = None
) -> Settings:
    """Read `--conf FILE` and any `--key value` flags. `warn` is told of keys with no effect."""
    known, in_yaml = _read_conf(arguments)
    flags = vars(_flag_parser(known, in_yaml).parse_args(list(arguments)))
    given = in_yaml | flags
    del given["conf"]
    settings = Settings.from_flat({name: key.default for name, key in known.items()} | given)
    settings.check()
    unread = [key for key in given if key in settings.unread_keys]
    if warn and unread:
        warn(
            f"These keys have no effect with 'method: {settings.method.method}' and "
            f"'net: {settings.net.net}': {', '.join(unread)}"
        )
    if warn and "epochs" in flags and "steps" not in flags and settings.train.steps:
        warn(f"epochs has no effect, since the YAML sets steps to {settings.train.steps}")
    return settings


def keyword_flags(keywords: Mapping[str, object]) -> list[str]:
    return [f"--{key}={value}" for key, value in keywords.items()]


def keyword_settings(conf: Path, keywords: Mapping[str, object], caller: str) -> Settings:
    """A YAML, overridden by Python values that are checked as its lines are."""
    entries = [(caller, key, str(value)) for key, value in keywords.items()]
    arguments = [f"--conf={conf}", *keyword_flags(keywords)]
    _checked(entries, _read_conf(arguments)[0])
    return parse_settings(arguments, lambda text: warnings.warn(text, PulseWarning, stacklevel=5))
