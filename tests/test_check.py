"""`pulse check` passes where training would, and names the cure where it would not."""

import errno
import fcntl
from pathlib import Path

import pytest
import torch

from pulse.bin.main import main
from pulse.errors import JobsFailed
from pulse.launch.jobs import SiteCommand


@pytest.fixture
def check(pulse, tmp_path, monkeypatch):
    """With a launcher that runs the job in this process, so that a test can set its scene."""

    def run(self, name, command, options):
        if status := main(command[3:]):
            raise JobsFailed(status)

    monkeypatch.setattr(SiteCommand, "run", run)
    monkeypatch.chdir(tmp_path)
    return lambda *options: pulse("check", *options)


def verdicts(output):
    return {line[9:19].strip(): line[:9].strip() for line in output.splitlines()}


def test_a_sound_machine_passes_and_nothing_is_left(check):
    status, output, _ = check()
    subjects = ("launcher", "folder", "locks", "ranks", "rank 0")
    assert status == 0 and verdicts(output) == dict.fromkeys(subjects, "ok")
    assert not list(Path("exp").iterdir())


@pytest.mark.parametrize(("error", "words"), [(errno.ENOSYS, "no locks"), (0, "does not hold")])
def test_locks_that_fail_or_stay_on_their_node_are_a_warning(check, monkeypatch, error, words):
    def flock(*_):
        if error:
            raise OSError(error, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    status, output, _ = check()
    assert status == 0 and verdicts(output)["locks"] == "WARNING" and words in output


def test_a_torch_without_cuda_fails_with_its_cure(check, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    status, output, _ = check("--ngpu", 1)
    assert status == 1 and verdicts(output) == {"rank 0": "FAILED"} and "TORCH=cu126" in output


@pytest.mark.parametrize(("launcher", "subject"), [("false", "launcher"), ("true", "folder")])
def test_a_job_that_fails_or_leaves_nothing_fails_the_check(pulse, tmp_path, launcher, subject):
    status, output, _ = pulse("check", "--cmd", launcher, "--exp", tmp_path)
    assert status == 1 and verdicts(output)[subject] == "FAILED"


def test_a_node_that_does_not_see_the_folder_says_so(pulse, tmp_path):
    status, _, messages = pulse("check", "--rehearse-in", tmp_path)
    assert status == 1 and "does not see it" in messages


@pytest.mark.slow
def test_two_nodes_of_a_real_slurm_pass(recipe, empty_queue):
    options = ("--backend", "slurm", "--num-nodes", 2)
    output = recipe.run(*options, script="utils/check.sh", cwd=recipe.folder)
    assert "Submitted Slurm job" in output and verdicts(output)["rank 1"] == "ok"
    assert "WARNING" not in output
