"""`pulse enhance` as a whole process: against noisereduce, a release, and itself on two cores."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import RATE, fastest, machine, on_cores, run_measured, show
from pulse.corpora import synthetic

_MINUTES, _FILES, _FILE_SECONDS = 30, 200, 30
_RELEASE, _SHORT_SECONDS = "8e12961", 5
_NOISEREDUCE = """
import sys, noisereduce, soundfile
audio, rate = soundfile.read(sys.argv[1], dtype="float32")
soundfile.write(sys.argv[2], noisereduce.reduce_noise(audio, rate, sys.argv[3] == "True"), rate)
"""
# Today's net may not open in the release, and the weights make no difference to the time.
_RELEASED_MODEL = """
from pathlib import Path
from pulse.config.parsing import parse_settings
from pulse.config.scale import USUAL_SCALE
from pulse.inference.model import Model
from pulse.methods import build_net
settings = USUAL_SCALE.fit(parse_settings(["--conf=egs/template/conf/default.yaml"]))
Model(build_net(settings), settings).save(Path("model.pt"))
"""


def write_inputs(folder: Path) -> None:
    rng, samples = np.random.default_rng(0), _FILE_SECONDS * RATE
    audio = 0.5 * (synthetic.calls(samples, rng) + synthetic.noise("wind", samples, rng))
    soundfile.write(folder / "long.wav", np.resize(audio, 60 * _MINUTES * RATE), RATE)
    soundfile.write(folder / "short.wav", audio[: _SHORT_SECONDS * RATE], RATE)
    (folder / "many").mkdir()
    for index in range(_FILES):
        soundfile.write(folder / f"many/{index}.wav", np.roll(audio, 999 * index), RATE)


def released_command(folder: Path) -> list[object]:
    """`pulse enhance` as the release had it, with a model of the release's own default."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    python = ["env", "-C", str(folder), f"PYTHONPATH={folder}", sys.executable]
    subprocess.run([*python, "-c", _RELEASED_MODEL], check=True)
    return [*python, "-m", "pulse", "enhance", "--model", "model.pt"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a model of conf/default.yaml at 16 kHz")
    enhance = [sys.executable, "-m", "pulse", "enhance", "--model", parser.parse_args().model]
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        long, short, out = folder / "long.wav", folder / "short.wav", folder / "out"

        def seconds(cores: int, *command: object) -> float:
            def once() -> None:
                shutil.rmtree(out, ignore_errors=True)
                out.mkdir()
                run_measured(on_cores(cores, command))

            return fastest(once)

        rival = [sys.executable, "-c", _NOISEREDUCE, long, out / "long.wav"]
        tables = {
            f"{_MINUTES} minutes, one core": {
                "pulse enhance": seconds(1, *enhance, long, out),
                "noisereduce, its default": seconds(1, *rival, False),
                "noisereduce, stationary": seconds(1, *rival, True),
            },
            f"one file of {_SHORT_SECONDS} s, one core": {
                "pulse enhance": seconds(1, *enhance, short, out),
                f"release {_RELEASE}": seconds(1, *released_command(folder / "old"), short, out),
            },
            f"{_FILES} files of {_FILE_SECONDS} s": {
                "two cores": seconds(2, *enhance, folder / "many", out),
                "one core": seconds(1, *enhance, folder / "many", out),
            },
        }
    print(machine(), end="\n\n")
    for title, times in tables.items():
        first = next(iter(times.values()))
        rows = ((name, f"{s:.2f}", f"{s / first:.2f}") for name, s in times.items())
        show((title, "seconds", "against the first"), rows)


if __name__ == "__main__":
    main()
