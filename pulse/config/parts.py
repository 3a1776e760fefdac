"""The tables of methods and nets, which are the parts that a YAML chooses."""

import __future__

import ast
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pulse.config import values
from pulse.errors import PulseError

if TYPE_CHECKING:
    from pulse.config.settings import Settings

METHODS = {
    "pu": "pulse.methods.pu:Pu",
    "remix": "pulse.methods.remix:Remix",
    "open_remix": "pulse.methods.open_remix:OpenRemix",
    "supervised": "pulse.methods.supervised:Supervised",
    "mixit": "pulse.methods.mixit:Mixit",
    "noisy_target": "pulse.methods.noisy_target:NoisyTarget",
}
NETS = {
    "paper": "pulse.nets.paper:Paper",
    "paper_3x3": "pulse.nets.paper:Paper3x3",
    "compact": "pulse.nets.compact:Compact",
    "causal": "pulse.nets.causal:Causal",
}
TABLES = {"method": METHODS, "net": NETS}


class Part:
    """A method or a net. Each field, made with `setting`, is a YAML key and a flag."""

    #: Which key chooses it: "method" or "net".
    kind: ClassVar[str]
    #: Whether training reads the clean references, which then belong to the experiment's data.
    uses_references: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)

    def check(self, settings: "Settings") -> None:
        """Raise a `PulseError` if the settings do not go together. Runs before stage 0."""


def load_part(kind: str, name: str) -> type[Any]:
    """Import the class of a name in the table, or of `my_module:MyClass`."""
    module, _, attribute = TABLES[kind].get(name, name).partition(":")
    if not attribute:
        raise PulseError(f"this PULSE has no {kind} '{name}'; upgrade pulse-se")
    if not all(word.isidentifier() for word in module.split(".")):
        raise PulseError(f"{kind} '{name}': write my_module:MyClass, with no folder")
    try:
        part = getattr(import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        if name in TABLES[kind]:
            raise
        raise PulseError(
            f"{kind} '{name}': {error}; put the file in the recipe's folder or on PYTHONPATH"
        ) from error
    if not (isinstance(part, type) and getattr(part, "kind", None) == kind):
        base = "pulse.methods.Method" if kind == "method" else "pulse.nets.Architecture"
        raise PulseError(f"{kind} '{name}': {module} has no subclass of {base} by that name")
    return part


def declared_part(kind: str, name: str) -> type[Part]:
    """A part's keys, flags and `check`. For those in the tables, this imports no torch."""
    return declarations().get((kind, name)) or load_part(kind, name)


@cache
def declarations() -> dict[tuple[str, str], type[Part]]:
    """The classes in the tables, less all their functions but `check`.

    Every step of a recipe checks the YAML, and importing a net takes torch's seconds. So these
    are read from the source, and may use no names but those of `values` and `PulseError`.
    """
    scope = vars(values) | {"Part": Part, "PulseError": PulseError}
    found = {}
    for kind, table in TABLES.items():
        for name, place in table.items():
            module, attribute = place.split(":")
            path = Path(__file__).parents[2] / f"{module.replace('.', '/')}.py"
            exec(_declaration(path, attribute, set(scope)), scope)
            found[kind, name] = scope[attribute]
    return found


def _declaration(path: Path, name: str, known: set[str]) -> Any:
    tree = ast.parse(path.read_bytes())
    (node,) = (node for node in tree.body if isinstance(node, ast.ClassDef) and node.name == name)
    node.bases = [base for base in node.bases if ast.unparse(base) in known]
    node.bases.append(ast.Name("Part", ast.Load()))
    kept = [s for s in node.body if not isinstance(s, ast.FunctionDef) or s.name == "check"]
    node.body, tree.body = kept or [ast.Pass()], [node]
    return compile(
        ast.fix_missing_locations(tree), path, "exec", __future__.annotations.compiler_flag
    )
