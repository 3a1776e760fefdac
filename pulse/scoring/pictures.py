"""The report's pictures, as PNG bytes."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pulse.config.settings import StftSettings
from pulse.dsp.stft import stft
from pulse.scoring.judged import Box, Scene

_PICTURE_STFT = StftSettings(512, 128, "hann")
_MOST_FRAMES = 1600
_RANGE_DB = 70
_FOUND, _LABELLED, _MARKED = "cyan", "limegreen", "white"
_VALIDATION_TITLES = {
    "valid_si_snri": "validation SI-SNRi (dB)",
    "valid_exchange": "held-out score (dB)",
}


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100, metadata={"Software": None})
    return stream.getvalue()


def _magnitudes(audio: np.ndarray) -> np.ndarray:
    plane = np.abs(stft(audio, _PICTURE_STFT)) + 1e-12
    return plane[:: 1 + len(plane) // _MOST_FRAMES].T


def _outline(axes: Axes, boxes: Sequence[Box], start: float, colour: str) -> None:
    """On a picture that begins at that time."""
    for first, last, low, high, *_ in boxes:
        corner, size = (first - start, low / 1000), (last - first, (high - low) / 1000)
        axes.add_artist(Rectangle(corner, *size, fill=False, edgecolor=colour))


def events_picture(audio: np.ndarray, rate: int, scene: Scene) -> bytes:
    """The found events as boxes on the spectrogram, and the labelled ones as bars below it."""
    figure, levels = Figure((11, 3.2)), 20 * np.log10(_magnitudes(audio))
    margins = {"left": 0.065, "right": 0.985, "bottom": 0.16, "top": 0.97, "hspace": 0.05}
    axes, bars = figure.subplots(2, sharex=True, height_ratios=(6, 1), gridspec_kw=margins)
    times, top = (scene.start, scene.start + max(1, len(audio)) / rate), levels.max()
    shades = {"cmap": "magma", "vmin": top - _RANGE_DB, "vmax": top}
    axes.imshow(levels, aspect="auto", origin="lower", extent=(*times, 0, rate / 2000), **shades)
    _outline(axes, scene.found, 0, _FOUND)
    if scene.mistake:
        axes.axvspan(*scene.mistake, fill=False, edgecolor=_MARKED, linestyle="--")
    rows: dict[str, Sequence[Box]] = {_LABELLED: scene.labelled, _FOUND: scene.found}
    for place, (colour, spans) in enumerate(rows.items()):
        lengths = [(span[0], span[1] - span[0]) for span in spans]
        bars.broken_barh(lengths, (place - 0.4, 0.8), facecolor=colour, edgecolor="black")
    bars.set(xlim=times, ylim=(-0.5, 1.5), xlabel="time (s)")
    bars.set_yticks((0, 1), ("labelled", "found"), fontsize=8)
    axes.set_ylabel("frequency (kHz)")
    return _png(figure)


def spectrograms(
    noisy: np.ndarray,
    output: np.ndarray,
    rate: int,
    start: float = 0,
    removed: Sequence[Box] = (),
    events: Sequence[Box] = (),
) -> bytes:
    """Input, mask and output. The mask is their ratio, so any enhancer's can be shown."""
    before, after = _magnitudes(noisy), _magnitudes(output)
    top = 20 * np.log10(before.max())
    panels = (
        ("input", 20 * np.log10(before) - top, "magma", (-_RANGE_DB, 0), "dB"),
        ("mask", after / before, "gray", (0, 1), "gain"),
        ("output", 20 * np.log10(after) - top, "magma", (-_RANGE_DB, 0), "dB"),
    )
    figure = Figure((11, 2.9))
    # Fixed margins and titles, since an automatic layout takes longer than the drawing.
    margins = {"left": 0.065, "right": 0.935, "bottom": 0.17, "top": 0.9, "wspace": 0.28}
    row = figure.subplots(1, 3, sharey=True, gridspec_kw=margins)
    extent = (0, max(1, len(noisy)) / rate, 0, rate / 2000)
    for axes, (title, plane, colours, (low, high), unit) in zip(row, panels, strict=True):
        image = axes.imshow(
            plane, colours, aspect="auto", vmin=low, vmax=high, origin="lower", extent=extent
        )
        axes.set_title(title, y=1)
        axes.set_xlabel("time (s)")
        scale = figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1)))
        scale.ax.set_title(unit, fontsize=9, y=1)
    _outline(row[0], removed, start, _MARKED)
    _outline(row[2], events, start, _FOUND)
    row[0].set_ylabel("frequency (kHz)")
    return _png(figure)


def training_curves(history: Sequence[dict[str, Any]]) -> bytes:
    curves: dict[str, list[tuple[int, float]]] = {}
    for line in history:
        for key, title in {"loss": f"{line['phase']}: loss", **_VALIDATION_TITLES}.items():
            if key in line:
                curves.setdefault(title, []).append((line["step"], line[key]))
    figure = Figure((11, 2.6), layout="constrained")
    row = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, (title, points) in zip(row, curves.items(), strict=True):
        axes.plot(*zip(*points, strict=True), marker="o" if len(points) < 20 else None)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.grid(alpha=0.3)
    return _png(figure)
