"""The default beside FastEnhancer B, a supervised live speech model, on the same test files."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.common import RATE, machine, show
from benchmarks.runs import Run, Workplace
from pulse import Enhancer
from pulse.inference.runtimes import Graph
from pulse.scoring.metrics import measure
from pulse.scoring.si_snr import si_snr

TASKS = ("voicebank", "demand", "speech")
# The root mean square of its training audio. It fails on audio that is much fainter.
_TRAINED_LEVEL = 0.07
Enhance = Callable[[np.ndarray, int], np.ndarray]
Clips = list[tuple[np.ndarray, np.ndarray]]


class FastEnhancer:
    """Its graph takes a frame of audio and its caches, and returns a hop and those."""

    def __init__(self, graph: Path) -> None:
        self._session = Graph(graph.read_bytes(), str(graph)).session(threads=1)
        ports = self._session.get_inputs()
        self._zeros = {port.name: np.zeros(port.shape, np.float32) for port in ports}
        self._frame, self._hop = ports[0].shape[1], self._session.run(None, self._zeros)[0].size

    def hops(self, audio: np.ndarray) -> Iterator[np.ndarray]:
        _, *caches = self._zeros.values()
        for frame in sliding_window_view(audio, self._frame)[:: self._hop, None]:
            inputs = dict(zip(self._zeros, (frame, *caches), strict=True))
            hop, *caches = self._session.run(None, inputs)
            yield hop[0]

    def __call__(self, audio: np.ndarray, rate: int) -> np.ndarray:
        lead, scale = self._frame - self._hop, _TRAINED_LEVEL / float(audio.std())
        padded = np.pad(scale * audio, (lead, self._frame))
        return np.concatenate(list(self.hops(padded)))[lead : lead + len(audio)] / scale


def gain(enhance: Enhance, clips: Clips) -> str:
    return f"{np.mean([si_snr(enhance(x, RATE), s) - si_snr(x, s) for x, s in clips]):.2f}"


def speech_scores(enhance: Enhance, clips: Clips) -> list[str]:
    outputs = [(enhance(x, RATE), s) for x, s in clips]
    pesq, stoi = (np.mean([measure(m, *pair, RATE) for pair in outputs]) for m in ("pesq", "stoi"))
    return [f"{pesq:.2f}", f"{stoi:.3f}"]


def main() -> None:
    place = Workplace(__doc__, TASKS, graph="its onnx/fastenhancer_b.onnx")
    place.carry_out([Run(task, "default") for task in TASKS])
    own = {task: Enhancer(place.experiment(Run(task, "default")) / "model.pt") for task in TASKS}
    rows: dict[str, dict[str, Enhance]] = {
        "the input": dict.fromkeys(TASKS, lambda audio, _: audio),
        "the default": dict(own),
        "FastEnhancer B": dict.fromkeys(TASKS, FastEnhancer(place.files["graph"])),
    }
    clips = {task: place.clips(task, "test") for task in TASKS}
    print(machine(), end="\n\n")
    show(
        ("", "voicebank PESQ", "STOI", *(f"{task} SI-SNRi (dB)" for task in TASKS)),
        (
            [
                name,
                *speech_scores(row["voicebank"], clips["voicebank"]),
                *(gain(row[task], clips[task]) for task in TASKS),
            ]
            for name, row in rows.items()
        ),
    )


if __name__ == "__main__":
    main()
