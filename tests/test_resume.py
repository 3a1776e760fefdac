"""Interrupted training ends with the weights of an undisturbed run, bit for bit."""

import os
import shutil
import signal

import psutil
import pytest
import torch
from forked import Forked
from helpers import CONF, TINY, Recipe, wait_until, weights

FLAGS = {
    "default": f"{TINY} --probe-steps 30 --steps 80 --rounds 4 --batch-size 3",
    "pulse": "--clip-samples 16000 --n-fft 768 --hop-length 384 --window sqrt_hann --crop-frames 8 "
    "--remove-offset true --max-clips 8000 --batch-size 4 --epochs 6",
}


class Training:
    def __init__(self, dump, folder, conf):
        self.folder = folder
        self.command = ["train", "--dump", dump, "--exp", folder]
        self.command += ["--conf", CONF / f"{conf}.yaml", *FLAGS[conf].split()]

    def start(self, *flags, **options):
        return Forked(*self.command, *flags, **options)

    def stop_at(self, words, number, *flags):
        process = self.start(*flags)
        next(line for line in process.log if words in line)
        process.send_signal(number)
        return process.wait()[0]

    def finish(self, *flags):
        status, log = self.start(*flags).wait()
        assert status == 0, log
        return log

    @property
    def weights(self):
        return weights(self.folder / "model.pt")

    @property
    def checkpoints(self):
        return sorted(self.folder.glob("checkpoints/*.pt"))


@pytest.fixture(scope="module")
def undisturbed(finished, tmp_path_factory):
    runs = {conf: Training(finished.dump, tmp_path_factory.mktemp(conf), conf) for conf in FLAGS}
    for run in runs.values():
        run.finish()
    return runs


@pytest.fixture
def training(finished, tmp_path):
    return Training(finished.dump, tmp_path, "default")


def test_signals_in_every_phase(training, undisturbed):
    assert training.stop_at("folder check step 2/", signal.SIGTERM) == 75
    assert training.stop_at("teacher step 2/", signal.SIGUSR1) == 75
    assert training.stop_at("student step 45/", signal.SIGINT) == 75
    assert torch.load(training.checkpoints[-1], weights_only=True)["format_version"] == 1
    assert "Resuming at student step" in training.finish()
    assert training.weights.equal(undisturbed["default"].weights)


def test_mid_epoch_with_dropout(finished, tmp_path, undisturbed):
    training = Training(finished.dump, tmp_path, "pulse")
    assert training.stop_at("train step 5/", signal.SIGTERM) == 75
    training.finish()
    assert training.weights.equal(undisturbed["pulse"].weights)


@pytest.mark.slow
def test_sigkill_during_a_save(training, undisturbed):
    def is_frozen_in_a_save():
        if len(training.checkpoints) < 2 or not any(training.folder.glob("checkpoints/.*")):
            return False
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        return any(training.folder.glob("checkpoints/.*")) or process.send_signal(signal.SIGCONT)

    process = training.start("--checkpoint-seconds", "0")
    wait_until(is_frozen_in_a_save, pause=0.0005)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert "Resuming" in training.finish()
    assert training.weights.equal(undisturbed["default"].weights)
    assert not any(training.folder.glob("checkpoints/.*"))


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(training, undisturbed, damage):
    training.stop_at("student step 20/", signal.SIGTERM, "--checkpoint-seconds", "0.2")
    content = bytearray(training.checkpoints[-1].read_bytes())
    middle = len(content) // 2
    content[middle:] = b"" if damage == "cut" else b"\x55" * 500 + content[middle + 500 :]
    training.checkpoints[-1].write_bytes(content)
    assert "trying the one before" in training.finish()
    assert training.weights.equal(undisturbed["default"].weights)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_good_checkpoint(training, undisturbed):
    training.stop_at("student step 20/", signal.SIGTERM)
    before = {path: path.read_bytes() for path in training.checkpoints}
    # A limit on file size fails a write half-way, as a full disk does, and needs no mount.
    status, log = training.start(file_size=50_000).wait()
    assert status == 1 and "cannot be written" in log and "Traceback" not in log
    assert {path: path.read_bytes() for path in training.folder.glob("checkpoints/*")} == before
    training.finish()
    assert training.weights.equal(undisturbed["default"].weights)


@pytest.mark.slow
def test_killing_a_local_recipe_in_each_stage_loses_nothing(recipe, corpus, finished):
    options = (*corpus.options, "--tag", "a", "--train-args", f"{TINY} --checkpoint-seconds 0.2")
    for written in (
        "data/.staging-a/*/wav.scp",
        "data/*-clips-*/train_noisy/audio/*.wav",
        "dump/*/*/*.ark",
        "exp/a/checkpoints/*.pt",
        "exp/a/enhanced/test_noisy/*.wav",
        "exp/a/scores/.job.*",
    ):
        process = recipe.start(*options)
        wait_until(lambda pattern=written: any(recipe.folder.glob(pattern)))
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    recipe.run(*options)
    assert recipe.outcome("a") == finished.outcome("a")


@pytest.mark.slow
def test_two_local_ranks_save_on_a_signal_to_the_recipe(copied, tmp_path):
    other = Recipe(shutil.copytree(copied.folder, tmp_path / "other"))
    options = ("--tag", "b", "--stage", 3, "--stop-stage", 3, "--num-nodes", 2)
    options += ("--train-args", f"{TINY} --steps 100")
    process = copied.start(*options)
    wait_until(lambda: "student step 20/" in copied.log("b"))
    process.terminate()
    assert "interrupted and saved" in process.communicate()[0]
    copied.run(*options)
    other.run(*options)
    assert copied.weights("b") == other.weights("b")
