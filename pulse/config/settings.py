"""Every YAML key and training flag, with its default. The defaults are the paper's."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from pulse.config.values import boolean, choice, integer, number, setting, word_or
from pulse.errors import PulseError

# Named here so that a YAML can be checked without importing torch.
NETS = ("paper", "paper_3x3", "compact")
METHODS = ("pu", "remix", "supervised", "mixit", "noisy_target")


@dataclass(frozen=True)
class CorpusSettings:
    """Stage 0."""

    corpus_split: str = setting(
        "paper", choice("paper", "released"), "split TIMIT and DEMAND as the paper or its code does"
    )


@dataclass(frozen=True)
class ClipSettings:
    """Stage 1."""

    sample_rate: int = setting(16_000, integer(1000, 2_000_000), "the model's rate in Hz")
    clip_samples: int = setting(50_000, integer(1000, 10_000_000), "length of a training clip")
    channel: int | str = setting(
        "mean", word_or("mean", integer(1)), "the channel to learn from, counted from 1, or 'mean'"
    )
    holdout: float = setting(0.08, number(0, 0.5, open_ends=True), "share kept out of training")
    snr_low: float = setting(-5.0, number(), "lowest SNR of simulated mixtures, in dB")
    snr_high: float = setting(10.0, number(), "highest SNR of simulated mixtures, in dB")
    data_seed: int = setting(0, integer(0), "seed for mixing and for holding out")


@dataclass(frozen=True)
class StftSettings:
    """Stage 2."""

    n_fft: int = setting(1024, integer(32, 65_536), "frame length in samples; a multiple of 32")
    hop_length: int = setting(256, integer(1), "frame shift in samples")
    window: str = setting("hamming", choice("hamming", "hann", "sqrt_hann"), "window shape")

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1


@dataclass(frozen=True)
class NetSettings:
    """The net, and how its output becomes a mask."""

    net: str = setting("paper", choice(*NETS), f"one of {', '.join(NETS)}")
    mask: str = setting("binary", choice("binary", "soft"), "the mask that enhancing applies")
    width: int = setting(16, integer(4, 512), "compact: channels at the finest level")
    compression: str = setting(
        "power", choice("power", "divide"), "paper: magnitude to the power 1/15, or divided by 15"
    )
    input_norm: str = setting(
        "none",
        choice("none", "level", "standardise"),
        "paper: normalise the input over a sliding window",
    )
    init: str = setting("default", choice("default", "he"), "paper: initialisation of the weights")
    dropout: float = setting(0.2, number(0, 0.9), "paper: dropout rate")
    channel_dropout: bool = setting(False, boolean, "paper: drop whole channels")
    batch_norm: bool = setting(False, boolean, "paper: batch norm in place of dropout")


@dataclass(frozen=True)
class MethodSettings:
    """What is learnt, and from which examples."""

    method: str = setting("pu", choice(*METHODS), f"one of {', '.join(METHODS)}")
    prior: float | str = setting(
        0.7,
        word_or("auto", number(0, 1, open_ends=True)),
        "share of the noisy audio that is noise, or 'auto' to estimate it",
    )
    pu_loss: str = setting("sigmoid", choice("sigmoid", "logistic"), "loss of one bin")
    logistic_warmup: float = setting(0.0, number(0, 1), "share of steps that use the logistic loss")
    warmup_risk: str = setting(
        "nnpu", choice("nnpu", "convex"), "in the warm-up, the non-negative risk or a convex form"
    )
    weighted: bool = setting(True, boolean, "weight each bin's PU loss by its magnitude")
    weight_scaling: str = setting(
        "none",
        choice("none", "variance", "mean"),
        "in the loss, scale each clip to unit variance or to a mean magnitude of 1",
    )
    risk: str = setting("nnpu", choice("nnpu", "unbiased"), "non-negative or unbiased PU risk")
    beta: float = setting(0.0, number(0), "nnPU: how far below zero the negative risk may fall")
    gamma: float = setting(1.0, number(0), "nnPU: scale of the gradient that corrects it")
    patches: int = setting(0, integer(0), "pu: patches drawn from a clip; 0 is clip-wise")
    signal_loss: str = setting(
        "magnitude", choice("magnitude", "log_error"), "loss of the methods that have targets"
    )
    augment: bool = setting(False, boolean, "mix targets with fresh, equalised noise")
    crop_frames: int = setting(0, integer(0), "frames of a clip that the loss sees; 0 is all")
    teacher: str = setting("pu", choice("pu", "filter"), "remix: source of the first targets")
    teacher_steps: int = setting(150, integer(1), "remix: steps for the PU teacher")
    rounds: int = setting(8, integer(1), "remix: sets of targets, the teacher's included")
    screen_noise: bool = setting(
        False, boolean, "remix: set aside noise-only clips that seem to hold the wanted sound"
    )
    probe_steps: int = setting(
        0, integer(0), "steps for the probe that compares the folders and estimates the prior"
    )


@dataclass(frozen=True)
class TrainSettings:
    """The optimisation. A change to any of these but the length makes another experiment."""

    seed: int = setting(0, integer(0), "seed for weights, sampling and dropout")
    batch_size: int = setting(256, integer(1), "examples a step, over all devices")
    epochs: int = setting(400, integer(1), "passes over the noisy clips, if steps is 0")
    steps: int = setting(0, integer(0), "length of the main phase, in place of epochs")
    max_steps: int = setting(0, integer(0), "cap on each phase of training; 0 is none")
    optimizer: str = setting("adam", choice("adam", "muon"), "muon leaves the biases to Adam")
    learning_rate: float = setting(0.0018, number(0, 10, open_ends=True), "peak rate")
    schedule: str = setting(
        "constant", choice("constant", "decay"), "decay: warm up, hold, then fall to zero"
    )
    select: str = setting(
        "si_snri",
        choice("si_snri", "exchange", "last"),
        "pick the checkpoint by clean references, by held-out noise, or take the last",
    )
    validations: int = setting(0, integer(0), "validations in the main phase; 0 is one an epoch")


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


@dataclass(frozen=True)
class Settings:
    corpus: CorpusSettings = field(default_factory=CorpusSettings)
    clips: ClipSettings = field(default_factory=ClipSettings)
    stft: StftSettings = field(default_factory=StftSettings)
    net: NetSettings = field(default_factory=NetSettings)
    method: MethodSettings = field(default_factory=MethodSettings)
    train: TrainSettings = field(default_factory=TrainSettings)
    run: RunSettings = field(default_factory=RunSettings)

    def __post_init__(self) -> None:
        if self.stft.n_fft % 32:
            raise PulseError(f"n_fft is {self.stft.n_fft}; use a multiple of 32")
        if self.stft.hop_length > self.stft.n_fft // 2:
            raise PulseError("hop_length is more than half of n_fft, so frames cannot be joined")
        if self.clips.snr_low > self.clips.snr_high:
            raise PulseError("snr_low is above snr_high; swap them")
        if self.method.patches and self.net.net != "paper":
            raise PulseError(f"patches need 'net: paper'; set 'patches: 0' for {self.net.net}")

    @classmethod
    def from_flat(cls, values: dict[str, Any]) -> "Settings":
        """Build from YAML keys; those that are absent take their defaults."""
        groups = {}
        for name, group in vars(cls()).items():
            keys = (key.name for key in fields(group))
            groups[name] = type(group)(**{key: values[key] for key in keys if key in values})
        return cls(**groups)

    def flat(self) -> dict[str, Any]:
        return {key: value for group in asdict(self).values() for key, value in group.items()}
