"""The methods and nets that a YAML can choose, and the keys that each of them reads.

Every step of a recipe checks the YAML, and importing torch takes seconds. So the keys live here,
apart from the code that reads them.
"""

from dataclasses import dataclass, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

from pulse.config.tuning import TUNING, Tuning
from pulse.config.values import boolean, choice, integer, number, setting, word_or
from pulse.errors import PulseError

if TYPE_CHECKING:
    from pulse.config.settings import Settings


@dataclass(frozen=True)
class NnpuKeys:
    """Of the paper's method, and of the PU teacher of self-training."""

    prior: float | str = setting(
        0.7,
        word_or("auto", number(0, 1, open_ends=True)),
        "share of the noisy audio that is noise, or 'auto' to estimate it",
    )
    logistic_warmup: float = setting(0.0, number(0, 1), "share of steps that use the logistic loss")
    warmup_risk: str = setting(
        "nnpu", choice("nnpu", "convex"), "in those steps, the non-negative risk or a convex form"
    )
    beta: float = setting(0.0, number(0), "nnPU: how far below zero the negative risk may fall")
    gamma: float = setting(1.0, number(0), "nnPU: scale of the gradient that corrects it")


@dataclass(frozen=True)
class PuKeys:
    """Of the paper's method alone."""

    pu_loss: str = setting("sigmoid", choice("sigmoid", "logistic"), "loss of one bin")
    risk: str = setting("nnpu", choice("nnpu", "unbiased"), "non-negative or unbiased PU risk")
    prior_warmup: float = setting(
        0.0, number(0, 1), "share of steps in which the effective prior moves from 0.5 to its value"
    )

    def check(self, settings: "Settings") -> None:
        is_unbounded = (self.pu_loss, self.risk) == ("logistic", "unbiased")
        if is_unbounded and settings.of(NnpuKeys).logistic_warmup < 1:
            raise PulseError(
                "with 'pu_loss: logistic', 'risk: unbiased' has no lower bound and diverges; "
                "set 'risk: nnpu' or 'pu_loss: sigmoid'"
            )


@dataclass(frozen=True)
class PatchKeys:
    patches: int = setting(0, integer(0), "patches drawn from each clip; 0 is clip-wise")


@dataclass(frozen=True)
class SelfTrainingKeys:
    teacher: str = setting("pu", choice("pu", "filter"), "source of the first targets")
    teacher_steps: int = setting(150, integer(1), "steps for the PU teacher", is_length=True)
    rounds: int = setting(8, integer(1), "sets of targets, the teacher's included")
    screen_noise: bool = setting(
        False, boolean, "set aside noise-only clips that seem to hold the wanted sound"
    )


@dataclass(frozen=True)
class OpenRemixKeys:
    faults: bool = setting(
        False, boolean, "give some examples steps in level, empty bands, lossy coding or clipping"
    )
    variations: float = setting(
        0.0,
        number(0, 1),
        "how often the targets' density, tone, tempo and echo, and the noise's pitch, vary",
    )
    steady_residuals: bool = setting(
        False, boolean, "take what stands out from the residuals, since it may be a lost call"
    )
    # A Wiener mask m leaves m times the signal's power, and its square root leaves all of it.
    target_exponent: float = setting(
        0.55, number(0.1, 2), "power of the mask in a target: more leaves less noise, and erodes"
    )
    compressed_weight: float = setting(
        0.3, number(0), "weight of the loss on compressed magnitudes, which hears the quiet bins"
    )


@dataclass(frozen=True)
class ExtractionKeys:
    tagger_steps: int = setting(2000, integer(1), "steps for the tagger", is_length=True)


@dataclass(frozen=True)
class PaperKeys:
    compression: str = setting(
        "power", choice("power", "divide"), "magnitude to the power 1/15, or divided by 15"
    )
    input_norm: str = setting(
        "none",
        choice("none", "floor", "level", "standardise"),
        "normalise the input over a sliding window",
    )
    init: str = setting("default", choice("default", "he"), "initialisation of the weights")
    dropout: float = setting(0.2, number(0, 0.9), "dropout rate")
    channel_dropout: bool = setting(False, boolean, "drop whole channels")
    batch_norm: bool = setting(False, boolean, "batch norm in place of dropout")


@dataclass(frozen=True)
class CompactKeys:
    width: int = setting(16, integer(4, 512), "channels at the finest level")
    fine_layers: int = setting(0, integer(0, 8), "last layers at the finest level")
    robust_floor: bool = setting(False, boolean, "let the noise floor follow steps in level")
    gating: bool = setting(False, boolean, "the wide layers scale the fine ones, besides adding")


@dataclass(frozen=True)
class LookaheadKeys:
    """Of the compact nets that see later frames."""

    steady_end: bool = setting(False, boolean, "keep a file's padding out of its noise floor")
    strided: bool = setting(False, boolean, "run the wide layers and the harm net on fewer frames")


@dataclass(frozen=True)
class FilterKeys:
    deep_filter: bool = setting(
        False, boolean, "before the mask, add to each bin complex multiples of its neighbours"
    )


@dataclass(frozen=True)
class Entry:
    """A method or a net of the package."""

    #: Its class, as module:Class.
    place: str
    #: The groups of keys that it reads.
    groups: tuple[type[Any], ...] = ()
    #: Which keys of `MethodSettings` it reads too.
    shared: str = ""
    uses_references: bool = False
    #: Scores that a method's net gives each bin.
    outputs: int = 1
    #: Constants that are no keys, and are stored with a run.
    tuning: Tuning | None = None

    @property
    def keys(self) -> list[str]:
        return [*self.shared.split(), *(key.name for g in self.groups for key in fields(g))]


_TARGETED = "weight_scaling signal_loss augment crop_frames probe_steps"
METHODS = {
    "pu": Entry(
        "pulse.methods.pu:Pu",
        (NnpuKeys, PuKeys, PatchKeys),
        "weighted weight_scaling crop_frames probe_steps",
    ),
    "open_remix": Entry(
        "pulse.methods.open_remix:OpenRemix",
        (NnpuKeys, SelfTrainingKeys, OpenRemixKeys),
        "crop_frames probe_steps",
        tuning=TUNING,
    ),
    "extraction": Entry(
        "pulse.methods.extraction:Extraction",
        (NnpuKeys, SelfTrainingKeys, OpenRemixKeys, ExtractionKeys),
        "crop_frames probe_steps",
        tuning=TUNING,
    ),
    "remix": Entry("pulse.methods.remix:Remix", (NnpuKeys, SelfTrainingKeys), _TARGETED),
    "supervised": Entry(
        "pulse.methods.baselines:Supervised", (PatchKeys,), _TARGETED, uses_references=True
    ),
    "mixit": Entry("pulse.methods.baselines:Mixit", (PatchKeys,), _TARGETED, outputs=3),
    "noisy_target": Entry("pulse.methods.baselines:NoisyTarget", (PatchKeys,), _TARGETED),
}
NETS = {
    "paper": Entry("pulse.nets.paper:Paper", (PaperKeys, PatchKeys)),
    "paper_3x3": Entry("pulse.nets.paper:Paper3x3", (PaperKeys, PatchKeys)),
    "narrowband": Entry("pulse.nets.narrowband:Narrowband"),
    "compact": Entry("pulse.nets.strided:Compact", (CompactKeys, LookaheadKeys, FilterKeys)),
    "gated": Entry("pulse.nets.gated:Gated", (CompactKeys, LookaheadKeys)),
    "causal": Entry("pulse.nets.causal:Causal", (CompactKeys,)),
}
TABLES = {"method": METHODS, "net": NETS}
#: Every group of keys that some method or net reads.
GROUPS = tuple(dict.fromkeys(g for t in TABLES.values() for e in t.values() for g in e.groups))


class Part:
    """A method or a net. In one from outside the package, each field is a YAML key and a flag."""

    #: Which key chooses it: "method" or "net".
    kind: ClassVar[str]
    #: Whether training reads the clean references, which then belong to the experiment's data.
    uses_references: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)

    def check(self, settings: "Settings") -> None:
        """Raise a `PulseError` if the settings do not go together. Runs before stage 0."""


def load_part(kind: str, name: str) -> type[Any]:
    """Import the class of a name in the tables, or of `my_module:MyClass`."""
    entry = TABLES[kind].get(name)
    module, _, attribute = (entry.place if entry else name).partition(":")
    if not attribute:
        raise PulseError(f"this PULSE has no {kind} '{name}'; upgrade pulse-se")
    if not all(word.isidentifier() for word in module.split(".")):
        raise PulseError(f"{kind} '{name}': write my_module:MyClass, with no folder")
    try:
        part = getattr(import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        if entry:
            raise
        raise PulseError(
            f"{kind} '{name}': {error}; put the file in the recipe's folder or on PYTHONPATH"
        ) from error
    if not (isinstance(part, type) and getattr(part, "kind", None) == kind):
        base = "pulse.methods.Method" if kind == "method" else "pulse.nets.Architecture"
        raise PulseError(f"{kind} '{name}': {module} has no subclass of {base} by that name")
    return part
