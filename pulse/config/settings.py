"""The YAML keys that all methods and nets share. Most defaults are the paper's values."""

from dataclasses import Field, asdict, dataclass, field, fields
from typing import Any, TypeVar

from pulse.config.keys import GROUPS, METHODS, NETS, TABLES, PatchKeys, PuKeys, load_part
from pulse.config.values import (
    boolean,
    choice,
    choice_or_class,
    hexadecimal,
    integer,
    number,
    setting,
    word_or,
)
from pulse.errors import PulseError

Keys = TypeVar("Keys")
#: These keys may be `auto`. Such a field holds 0 until `Scale.fit` has seen the recordings.
AUTO_KEYS = ("sample_rate", "clip_samples", "n_fft", "hop_length")
#: The `init_digest` of a run that starts from new weights.
NO_MODEL = "none"


@dataclass(frozen=True)
class CorpusSettings:
    """Stage 0."""

    corpus_split: str = setting(
        "paper", choice("paper", "released"), "split TIMIT and DEMAND as the paper or its code does"
    )


@dataclass(frozen=True)
class ClipSettings:
    """Stage 1."""

    sample_rate: int = setting(
        16_000, word_or("auto", integer(1000, 2_000_000)), "the model's sample rate in Hz, or auto"
    )
    clip_samples: int = setting(
        50_000, word_or("auto", integer(1000, 10_000_000)), "length of a training clip, or auto"
    )
    channel: int | str = setting(
        "mean", word_or("mean", integer(1)), "the channel to learn from, counted from 1, or 'mean'"
    )
    holdout: float = setting(0.08, number(0, 0.5, open_ends=True), "share kept out of training")
    snr_low: float = setting(-5.0, number(), "lowest SNR of simulated mixtures, in dB")
    snr_high: float = setting(10.0, number(), "highest SNR of simulated mixtures, in dB")
    data_seed: int = setting(0, integer(0), "seed for mixing, sampling and holding out")
    max_clips: int = setting(
        0, integer(0), "a larger set is sampled down to this many clips' worth; 0 takes it all"
    )


@dataclass(frozen=True)
class StftSettings:
    """Stage 2."""

    n_fft: int = setting(
        1024,
        word_or("auto", integer(32, 65_536)),
        "frame length in samples, a multiple of 32, or auto",
    )
    hop_length: int = setting(
        256, word_or("auto", integer(1)), "frame shift in samples; auto is half a frame"
    )
    window: str = setting("hamming", choice("hamming", "hann", "sqrt_hann"), "window shape")
    remove_offset: bool = setting(False, boolean, "take the DC offset out of the audio first")

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1


@dataclass(frozen=True)
class SecondsSettings:
    """Lengths in seconds, for the keys in samples that are `auto`."""

    frame_seconds: float = setting(0.0, number(0), "sets n_fft if that is auto; 0 suits the sound")
    clip_seconds: float = setting(
        0.0, number(0), "sets clip_samples if that is auto; 0 is 65 frame lengths"
    )


@dataclass(frozen=True)
class NetSettings:
    """The net, and how its output becomes a mask."""

    net: str = setting("paper", choice_or_class(*NETS), f"{', '.join(NETS)} or module:Class")
    mask: str = setting("binary", choice("binary", "soft"), "the mask that enhancing applies")
    mask_exponent: float = setting(1.0, number(0.1, 10), "above 1, a soft mask leaves less noise")
    mask_floor: float = setting(0.0, number(0, 1), "the least gain of a soft mask")
    link_channels: bool = setting(False, boolean, "give all channels of a recording one mask")
    single_calls: bool = setting(False, boolean, "an event is one call, not a run of them")


@dataclass(frozen=True)
class MethodSettings:
    """The method, and the keys of the phases that methods share."""

    method: str = setting("pu", choice_or_class(*METHODS), f"{', '.join(METHODS)} or module:Class")
    weighted: bool = setting(True, boolean, "weight each bin's PU loss by its magnitude")
    weight_scaling: str = setting(
        "none",
        choice("none", "variance", "mean"),
        "in the loss, scale each clip to unit variance or to a mean magnitude of 1",
    )
    signal_loss: str = setting(
        "magnitude", choice("magnitude", "log_error"), "loss of the methods that have targets"
    )
    augment: bool = setting(False, boolean, "mix targets with fresh, equalised noise")
    crop_frames: int = setting(0, integer(0), "frames of a clip that the loss sees; 0 is all")
    probe_steps: int = setting(
        0, integer(0), "steps for the classifier that compares the folders and estimates the prior"
    )


@dataclass(frozen=True)
class TrainSettings:
    """The optimisation. A change to any of these but the length makes another experiment."""

    seed: int = setting(0, integer(0), "seed for weights, sampling and dropout")
    init_digest: str = setting(
        NO_MODEL, word_or(NO_MODEL, hexadecimal), "set by --init-model: a digest of its weights"
    )
    batch_size: int = setting(256, integer(1), "examples a step, over all devices")
    epochs: int = setting(
        400, integer(1), "passes over the noisy clips, if steps is 0", is_length=True
    )
    steps: int = setting(
        0, integer(0), "length of the main phase, in place of epochs", is_length=True
    )
    max_steps: int = setting(
        0, integer(0), "cap on each phase of training; 0 is none", is_length=True
    )
    optimizer: str = setting("adam", choice("adam", "muon"), "muon leaves the biases to Adam")
    learning_rate: float = setting(0.0018, number(0, 10, open_ends=True), "peak learning rate")
    schedule: str = setting(
        "constant", choice("constant", "decay"), "decay: warm up, hold, then fall to zero"
    )
    select: str = setting(
        "si_snri",
        choice("si_snri", "exchange", "last"),
        "pick the checkpoint by clean references, by held-out noise, or take the last",
    )
    validations: int = setting(0, integer(0), "validations in the main phase; 0 is one an epoch")
    precision: str = setting(
        "float32",
        choice("float32", "bfloat16"),
        "of the net in training and validation; a device that lacks bfloat16 uses float32",
    )


@dataclass(frozen=True)
class RunSettings:
    """How training is carried out. These may change when it resumes."""

    micro_batch: int = setting(
        0, integer(0), "examples on a device at once; 0 chooses by the net and the device"
    )
    checkpoint_seconds: float = setting(300.0, number(0), "time between checkpoints")
    requeue_seconds: float = setting(
        120.0, number(0), "requeue this long before Slurm's time limit; 0 never does"
    )
    keep_snapshots: bool = setting(False, boolean, "keep the model of every validation")


def _own_defaults() -> dict[str, Any]:
    return {key.name: key.default for group in GROUPS for key in fields(group)}


@dataclass(frozen=True)
class Settings:
    corpus: CorpusSettings = field(default_factory=CorpusSettings)
    clips: ClipSettings = field(default_factory=ClipSettings)
    stft: StftSettings = field(default_factory=StftSettings)
    seconds: SecondsSettings = field(default_factory=SecondsSettings)
    net: NetSettings = field(default_factory=NetSettings)
    method: MethodSettings = field(default_factory=MethodSettings)
    train: TrainSettings = field(default_factory=TrainSettings)
    run: RunSettings = field(default_factory=RunSettings)
    #: The values of the keys that a method or a net declares. `of` gives them their types.
    own: dict[str, Any] = field(default_factory=_own_defaults)

    def __post_init__(self) -> None:
        if self.stft.n_fft % 32:
            raise PulseError(f"n_fft is {self.stft.n_fft}; use a multiple of 32")
        if self.stft.n_fft and self.stft.hop_length > self.stft.n_fft // 2:
            raise PulseError("hop_length is more than half of n_fft, so frames cannot be joined")
        for key, seconds, samples in (
            ("n_fft", self.seconds.frame_seconds, self.stft.n_fft),
            ("clip_samples", self.seconds.clip_seconds, self.clips.clip_samples),
        ):
            wanted = seconds * self.clips.sample_rate
            if wanted and samples and abs(wanted - samples) > 32:
                raise PulseError(
                    f"{key} is {samples}, but {seconds:g} s are {wanted:.0f} samples; set {key} to "
                    "auto, and give a length that it allows"
                )
        if self.clips.snr_low > self.clips.snr_high:
            raise PulseError("snr_low is above snr_high; swap them")

    @classmethod
    def from_flat(cls, values: dict[str, Any]) -> "Settings":
        """Build from YAML keys; those that are absent take their defaults. Imports nothing."""
        values = values | {key: 0 for key in AUTO_KEYS if values.get(key) == "auto"}
        groups = {name: _pick(group, values) for name, group in _SHARED.items()}
        shared = {key.name for group in _SHARED.values() for key in fields(group)}
        own = {key: value for key, value in values.items() if key not in shared}
        return cls(**groups, own=_own_defaults() | own)

    def flat(self) -> dict[str, Any]:
        groups = (asdict(getattr(self, name)) for name in _SHARED)
        values = {key: value for group in (*groups, self.own) for key, value in group.items()}
        return values | {key: "auto" for key in AUTO_KEYS if not values[key]}

    def in_effect(self) -> dict[str, Any]:
        """`flat`, less the keys that neither the method nor the net reads."""
        unread = self.unread_keys
        return {key: value for key, value in self.flat().items() if key not in unread}

    @property
    def has_auto(self) -> bool:
        values = self.flat()
        return any(values[key] == "auto" for key in AUTO_KEYS)

    def changed(self, **values: Any) -> "Settings":
        return self.from_flat(self.flat() | values)

    def of(self, part: type[Keys]) -> Keys:
        """A group of keys, a method or a net, with the values that are set."""
        return _pick(part, self.own)

    @property
    def uses_references(self) -> bool:
        name = self.method.method
        return (METHODS.get(name) or load_part("method", name)).uses_references

    @property
    def is_strided(self) -> bool:
        return self.net.net in ("compact", "gated") and self.own["strided"]

    @property
    def has_deep_filter(self) -> bool:
        return self.net.net == "compact" and self.own["deep_filter"]

    @property
    def unread_keys(self) -> set[str]:
        """The keys of other methods and nets. A part from outside the package may read any."""
        offered, read = set[str](), set[str]()
        for kind, name in self._chosen.items():
            keys = {key for entry in TABLES[kind].values() for key in entry.keys}
            offered |= keys
            read |= set(TABLES[kind][name].keys) if name in TABLES[kind] else keys
        return offered - read

    def check(self) -> None:
        """Raise a `PulseError` if the method, the net and their keys do not go together."""
        method, net = self.method.method, self.net.net
        if method == "pu":
            self.of(PuKeys).check(self)
        draws_patches = method in METHODS and PatchKeys in METHODS[method].groups
        if draws_patches and self.own["patches"] and net not in ("paper", "paper_3x3"):
            raise PulseError(f"patches need 'net: paper'; set 'patches: 0' for {net}")
        if (method == "extraction") != (net == "gated"):
            raise PulseError("'method: extraction' and 'net: gated' need each other")
        if self.has_deep_filter and not self.is_strided:
            raise PulseError("'deep_filter: true' needs 'strided: true'")
        if self.has_deep_filter and method in ("pu", "mixit"):
            raise PulseError(f"'method: {method}' learns only a mask; set 'deep_filter: false'")
        if net == "causal" and self.stft.hop_length not in (0, self.stft.n_fft // 2):
            raise PulseError("'net: causal' needs a hop_length of half of n_fft; set it to auto")
        for part in _outside_parts(**self._chosen):
            self.of(part).check(self)

    @property
    def _chosen(self) -> dict[str, str]:
        return {"method": self.method.method, "net": self.net.net}


_SHARED: dict[str, Any] = {key.name: key.type for key in fields(Settings) if key.name != "own"}
#: The keys that were in the names of clips and dumps at the first release.
_ALWAYS_STORED = (
    "corpus_split sample_rate clip_samples channel holdout snr_low snr_high data_seed "
    "n_fft hop_length window"
).split()


def as_stored(group: CorpusSettings | ClipSettings | StftSettings) -> dict[str, Any]:
    """What names and describes data on the disk. A later key counts only off its default."""
    values = asdict(group)
    return {
        key.name: values[key.name]
        for key in fields(group)
        if key.name in _ALWAYS_STORED or values[key.name] != key.default
    }


def _pick(keys: Any, values: dict[str, Any]) -> Any:
    return keys(**{key.name: values[key.name] for key in fields(keys) if key.name in values})


def _outside_parts(**names: str) -> list[type[Any]]:
    return [load_part(kind, name) for kind, name in names.items() if name not in TABLES[kind]]


def setting_fields(method: str = "pu", net: str = "paper") -> dict[str, Field[Any]]:
    """Every key of the package, and those of a method or net from outside it."""
    known = {key.name: key for group in (*_SHARED.values(), *GROUPS) for key in fields(group)}
    taken = {"conf", *(key.name for group in _SHARED.values() for key in fields(group))}
    for part in _outside_parts(method=method, net=net):
        for key in fields(part):
            if "parse" not in key.metadata:
                raise PulseError(f"{part.__name__}.{key.name}: make the key with setting()")
            # A method and a net may declare one key alike, which is no clash.
            if (
                key.name in taken
                or known.setdefault(key.name, key).metadata["help"] != key.metadata["help"]
            ):
                raise PulseError(f"{part.__name__}.{key.name}: that key is taken; rename it")
    return known
