"""One HTML file that opens offline, with the pictures and the audio inside it."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import compress
from typing import Any

import jinja2
import numpy as np
import soundfile
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pulse.audio.reader import read_audio
from pulse.config.settings import StftSettings
from pulse.data.datadir import Utterance
from pulse.dsp.stft import stft
from pulse.errors import printable
from pulse.inference.harm import span
from pulse.scoring.clip_scores import ClipScores
from pulse.scoring.judged import Box, Scene
from pulse.scoring.pairs import Pair
from pulse.scoring.summary import FIGURES, most_suspect
from pulse.scoring.tables import (
    LEGEND,
    baseline_tables,
    further_tables,
    harm_lines,
    main_table,
    removed_tables,
    title_of,
    top_warnings,
    use_tables,
)

# The report's pictures, as PNG bytes.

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
    # Fixed margins, since an automatic layout takes longer than the drawing.
    margins = {"left": 0.065, "right": 0.935, "bottom": 0.17, "top": 0.9, "wspace": 0.28}
    row = figure.subplots(1, 3, sharey=True, gridspec_kw=margins)
    extent = (0, max(1, len(noisy)) / rate, 0, rate / 2000)
    for axes, (title, plane, colours, (low, high), unit) in zip(row, panels, strict=True):
        image = axes.imshow(
            plane, colours, aspect="auto", vmin=low, vmax=high, origin="lower", extent=extent
        )
        axes.set(title=title, xlabel="time (s)")
        figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1))).ax.set_title(unit, fontsize=9)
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


# The page, and its audio examples.

_LONGEST_EXCERPT_SECONDS = 12
_MOST_EXCERPT_SAMPLES = 600_000
# Above this, a browser would refuse the file and an ear would miss the signal.
_HIGHEST_PLAYED_RATE, _SLOWING = 96_000, 10
_LOWEST_PLAYED_RATE = 8000
_NOISE_SAMPLES, _REMOVED_PLAYED = 9, 3


@dataclass(frozen=True)
class Sounds:
    """What a model found in the test clips."""

    #: The most prominent of `Removed`, each with its `clip`, and that clip's `file` and `offset`.
    removed: Sequence[dict[str, Any]] = ()
    #: By clip.
    events: dict[str, list[Box]] = field(default_factory=dict)
    #: Events beside the user's labels.
    scenes: Sequence[Scene] = ()


def report_html(
    results: dict[str, Any],
    pairs: Sequence[Pair],
    history: Sequence[dict[str, Any]],
    found_noise: Sequence[Utterance] = (),
    sounds: Sounds | None = None,
) -> str:
    sounds = sounds or Sounds()
    return _page(
        results=results,
        title=title_of(results),
        legend=LEGEND,
        main=main_table(results),
        warnings=top_warnings(results),
        beside=[*baseline_tables(results), *use_tables(results)],
        found_noise=_noise_samples(found_noise),
        further=further_tables(results),
        curves=_data_url("image/png", training_curves(history)) if history else None,
        suspects=_suspects(pairs, results["clips"]),
        harm=harm_lines(results),
        removed_tables=removed_tables(results),
        removed=_removed(pairs, results["clips"], sounds.removed),
        scenes=list(map(_scene, sounds.scenes)),
        examples=_examples(pairs, results["clips"], sounds.events),
    )


def events_html(results: dict[str, Any], scenes: Sequence[Scene]) -> str:
    """The report on a table of events alone."""
    shown = list(map(_scene, scenes))
    return _page(title=title_of(results), beside=use_tables(results), scenes=shown)


def _page(**parts: Any) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    text = (files(__package__) / "report.jinja").read_text("utf-8")
    return environment.from_string(text).render(**parts)


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _noise_samples(clips: Sequence[Utterance]) -> dict[str, str]:
    samples = {}
    for clip in clips[:: max(1, -(-len(clips) // _NOISE_SAMPLES))]:
        audio, rate = read_audio(clip.source)
        audio = audio[: _MOST_EXCERPT_SAMPLES // _NOISE_SAMPLES, 0]
        samples[printable(clip.id)] = _playable(0.5 * audio / max(1e-12, np.abs(audio).max()), rate)
    return samples


def _examples(
    pairs: Sequence[Pair], clips: Sequence[ClipScores], events: dict[str, list[Box]]
) -> list[dict[str, Any]]:
    has_references = any("si_snr" in clip["input"] for clip in clips)
    name = "si_snri" if has_references else "energy_kept"
    shown = [
        (pair, clip)
        for pair, clip in zip(pairs, clips, strict=True)
        if name in clip["output"] or clip["failed"] == "silent output"
    ]
    shown.sort(key=lambda item: -item[1]["output"].get(name, -np.inf))
    titles = (
        ("Best", "Median", "Worst") if has_references else ("Most kept", "Median", "Least kept")
    )
    places = dict(zip((0, len(shown) // 2, len(shown) - 1), titles, strict=True)) if shown else {}
    return [_example(title, *shown[place], name, events) for place, title in places.items()]


def _suspects(pairs: Sequence[Pair], clips: Sequence[ClipScores]) -> list[dict[str, Any]]:
    examples = []
    for place, suspect in most_suspect(clips):
        note = f"{span(suspect)}: {suspect.loss:.0%} of the sound is unlike your noise, yet removed"
        examples.append(_excerpt("Suspect", pairs[place], note, (suspect.start, suspect.end)))
    return examples


def _removed(
    pairs: Sequence[Pair], clips: Sequence[ClipScores], sounds: Sequence[dict[str, Any]]
) -> list[dict[str, Any]]:
    readable = (c["failed"] in (None, "silent output") and not c["is_noise"] for c in clips)
    usable, examples = {pair.noisy.id: pair for pair in compress(pairs, readable)}, []
    for sound in [sound for sound in sounds if sound["clip"] in usable][:_REMOVED_PLAYED]:
        start, end, low, high = box = [sound[k] for k in ("start", "end", "low_hz", "high_hz")]
        note = (
            f"the sound in the box, at {low:.0f} to {high:.0f} Hz, lost {sound['loss_db']:.0f} dB"
        )
        examples.append(_excerpt("Removed", usable[sound["clip"]], note, (start, end), [box]))
    return examples


def _scene(scene: Scene) -> dict[str, Any]:
    audio, rate = scene.load(_MOST_EXCERPT_SAMPLES)
    gain = 0.9 / max(1e-12, float(np.abs(audio).max(initial=0)))
    return {
        "title": scene.title,
        "id": printable(scene.name),
        "notes": scene.note
        + f"; played {_SLOWING} times as slowly" * (rate > _HIGHEST_PLAYED_RATE),
        "picture": _data_url("image/png", events_picture(audio, rate, scene)),
        "alt": "A spectrogram with the found and the labelled events",
        "sounds": {"input": _playable(gain * audio, rate)},
    }


def _example(
    title: str, pair: Pair, clip: ClipScores, name: str, events: dict[str, list[Box]]
) -> dict[str, Any]:
    (label, decimals), own = FIGURES[name], events.get(clip["id"], [])
    note = clip["failed"] or f"{label}: {clip['output'][name]:.{decimals}f}"
    return _excerpt(title, pair, note + "; the boxes are events" * bool(own), events=own)


def _excerpt(
    title: str,
    pair: Pair,
    note: str,
    stretch: tuple[float, float] | None = None,
    removed: Sequence[Box] = (),
    events: Sequence[Box] = (),
) -> dict[str, Any]:
    """Round that stretch, or else round the output's peak."""
    noisy, output, _, rate = pair.load()
    length = min(_LONGEST_EXCERPT_SECONDS * rate, _MOST_EXCERPT_SAMPLES)
    middle = int(np.abs(output).argmax())
    if stretch:
        middle = round(sum(stretch) / 2 * rate)
        length = min(length, max(length // 6, round(4 * (stretch[1] - stretch[0]) * rate)))
    start, notes = max(0, min(middle - length // 2, len(noisy) - length)), [note]
    if len(noisy) > length:
        notes.append(f"{length / rate:.1f} s, from {start / rate:.1f} s on")
    if rate > _HIGHEST_PLAYED_RATE:
        notes.append(f"played {_SLOWING} times as slowly")
    noisy, output = noisy[start : start + length], output[start : start + length]
    sounds = {"input": noisy, "output": output, "removed": noisy - output}
    picture = spectrograms(noisy, output, rate, start / rate, removed, events)
    # One gain for all three, so that their levels can be compared.
    gain = 0.9 / max(1e-12, *(float(np.abs(sound).max()) for sound in sounds.values()))
    return {
        "title": title,
        "id": printable(pair.noisy.id),
        "notes": "; ".join(notes),
        "picture": _data_url("image/png", picture),
        "alt": "Spectrograms of the input, the mask and the output",
        "sounds": {key: _playable(gain * sound, rate) for key, sound in sounds.items()},
    }


def _playable(audio: np.ndarray, rate: int) -> str:
    if rate > _HIGHEST_PLAYED_RATE:
        rate //= _SLOWING
    repeats = -(-_LOWEST_PLAYED_RATE // rate)
    stream = io.BytesIO()
    soundfile.write(stream, audio.repeat(repeats), rate * repeats, "PCM_16", format="WAV")
    return _data_url("audio/wav", stream.getvalue())
