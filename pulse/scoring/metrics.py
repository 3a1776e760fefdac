"""The measures of one clip. Each takes (audio, reference, rate), or raises `Unscorable`."""

from __future__ import annotations

import importlib.util
import math
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

from pulse.errors import PulseError

# Each measure imports its own libraries, so that choosing the measures waits for none.
if TYPE_CHECKING:
    import numpy as np

_SDR_TAPS = 512
_SPEECH_RATE = 16_000
_SHORTEST_FOR_DNSMOS_SECONDS = 0.5


class Unscorable(Exception):
    """The message says why, in words that are the same for every such clip."""


@dataclass(frozen=True)
class Metric:
    measure: Callable[[np.ndarray, np.ndarray, int], float]
    needs_reference: bool = True
    for_speech: bool = False
    #: Modules that only an optional extra of the metric's name installs.
    modules: tuple[str, ...] = ()


@cache
def _fast_bss_eval() -> ModuleType:
    # It imports torch if it can, which takes seconds; we use only its numpy half.
    is_hidden = "torch" not in sys.modules
    sys.modules.setdefault("torch", None)  # type: ignore[arg-type]
    try:
        return importlib.import_module("fast_bss_eval.numpy")
    finally:
        if is_hidden:
            del sys.modules["torch"]


def _si_snr(audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    from pulse.scoring.si_snr import si_snr

    return si_snr(audio, reference)


def _sdr(audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    import numpy as np

    if len(audio) < 2 * _SDR_TAPS:
        raise Unscorable("too short")
    # The library's epsilon is absolute, so a quiet recording must be raised first.
    clean, estimate = (x[None].astype(np.float64) / np.abs(x).max() for x in (reference, audio))
    try:
        return float(_fast_bss_eval().sdr(clean, estimate, _SDR_TAPS, clamp_db=100)[0])
    except (np.linalg.LinAlgError, ValueError) as error:
        raise Unscorable("the reference has too few frequencies") from error


def _stoi(audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    from pystoi import stoi

    with warnings.catch_warnings():
        # It warns, and then returns a stand-in value.
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return float(stoi(reference, audio, rate))
        except (RuntimeWarning, ValueError, IndexError) as error:
            raise Unscorable("under 0.4 s of speech") from error


def _at_speech_rate(audio: np.ndarray, rate: int) -> np.ndarray:
    from scipy.signal import resample_poly

    return resample_poly(audio, _SPEECH_RATE, rate)


@cache
def _sandbox() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_own_process(function: Callable[..., float], *arguments: object) -> float:
    """For C code that can take its process down."""
    try:
        return _sandbox().submit(function, *arguments).result()
    except BrokenProcessPool as error:
        _sandbox.cache_clear()
        raise Unscorable("the library crashed") from error


def _pesq(audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    import pesq

    signals = (_at_speech_rate(signal, rate) for signal in (reference, audio))
    try:
        return in_own_process(pesq.pesq, _SPEECH_RATE, *signals, "wb")
    except (pesq.PesqError, ValueError) as error:
        raise Unscorable("too short, or no speech found") from error


def _dnsmos(audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    from speechmos import dnsmos

    if len(audio) < _SHORTEST_FOR_DNSMOS_SECONDS * rate:
        raise Unscorable("too short")
    audio = _at_speech_rate(audio, rate)
    return float(dnsmos.run(audio / max(1.0, abs(audio).max()), _SPEECH_RATE)["ovrl_mos"])


METRICS = {
    "si_snr": Metric(_si_snr),
    "sdr": Metric(_sdr),
    "stoi": Metric(_stoi, for_speech=True),
    "pesq": Metric(_pesq, for_speech=True, modules=("pesq",)),
    "dnsmos": Metric(_dnsmos, False, True, ("speechmos", "librosa", "onnxruntime", "requests")),
}
EXTRAS = tuple(name for name, metric in METRICS.items() if metric.modules)


def choose_metrics(speech: bool, extras: str) -> list[str]:
    """`extras` is "installed", "none", or names with commas between."""
    installed = [n for n in EXTRAS if all(map(importlib.util.find_spec, METRICS[n].modules))]
    named = [] if extras in ("installed", "none") else extras.lower().split(",")
    for name in named:
        if name not in EXTRAS:
            raise PulseError(
                f"--extras: '{name}' is not one of {', '.join(EXTRAS)}, installed, none"
            )
        if not speech:
            raise PulseError(
                f"{name} is a measure of speech; if that is the signal, add --speech true"
            )
        if name not in installed:
            raise PulseError(
                f"{name} is optional; run: pip install {' '.join(METRICS[name].modules)}"
            )
    wanted = installed if extras == "installed" else named
    return [
        name
        for name, metric in METRICS.items()
        if (speech or not metric.for_speech) and (name in wanted or name not in EXTRAS)
    ]


def measure(name: str, audio: np.ndarray, reference: np.ndarray, rate: int) -> float:
    if METRICS[name].needs_reference and not reference.any():
        raise Unscorable("silent reference")
    if not audio.any():
        raise Unscorable("silent audio")
    if not math.isfinite(value := METRICS[name].measure(audio, reference, rate)):
        raise Unscorable("no finite value")
    return value
