"""Clips know the file and the time that they were cut from."""

import numpy as np
from helpers import RATE, TINY, calls, write

from pulse.audio.reader import read_audio
from pulse.data.features import TrainingData
from pulse.training.diagnosis import bandwidth_warnings


def test_one_folders_clips_name_their_places_and_no_recorder_is_blamed(recipe, tmp_path):
    time, rng = np.arange(4 * RATE) / RATE, np.random.default_rng(0)
    audio = rng.normal(0, 0.01, len(time)) + calls(4) * (time % 1 < 0.6) + 0.3
    file = write(tmp_path / "card/day 1.wav", audio)
    recipe.run_here("--noisy", "card", "--train-args", TINY, "--stop-stage", 2)
    data = TrainingData.open(recipe.dump)
    assert data.noisy.place(0) == f"{file} from 0.0 to 1.0 s"
    assert data.valid_noisy.place(0).endswith("to 4.0 s")
    assert data.noise.place(0).startswith(f"the pauses of {file} from ")
    # The offset makes no thumps where pauses are joined.
    assert max(read_audio(path)[0].max() for path in recipe.clips.glob("*_noise/audio/*")) < 0.38
    data.noise.spectrum = lambda _: np.tile(np.arange(385) < 190, (9, 1)) + 1e-6
    assert data.shares_files and not bandwidth_warnings(data, RATE)
    (recipe.dump / "train_noisy/origins.json").unlink()
    assert TrainingData.open(recipe.dump).noisy.place(0) == data.noisy.names[0]
