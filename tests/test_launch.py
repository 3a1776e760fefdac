"""The launchers' calling shape and conf/slurm.conf. A real Slurm is in test_slurm."""

import logging
import subprocess

import pytest
from helpers import CONF, PULSE

from pulse import PulseError
from pulse.launch.slurm import sbatch_command
from pulse.launch.slurm_queue import SlurmJob, Watch


@pytest.fixture
def launch(tmp_path):
    def call(*words):
        command = [*PULSE, "launch", "local", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    return call


def test_job_is_replaced_and_words_stay_text(launch, tmp_path):
    word = "a b; $(touch ran) 'JOB'"
    options = ("--mem", "4G", "--max-jobs-run", "1", "JOB=1:2", "log/JOB.log")
    assert launch(*options, "echo", word, "|", "cat", ">", "out.JOB").returncode == 0
    assert (tmp_path / "out.2").read_text() == "a b; $(touch ran) '2'\n"
    assert not (tmp_path / "ran").exists()
    first, *_, last = (tmp_path / "log/2.log").read_text().splitlines()
    assert first.startswith("# echo 'a b;") and last.startswith("# Ended (code 0)")


def test_a_failure_gives_the_count_the_cause_and_the_end_of_the_log(launch):
    done = launch("JOB=1:4", "JOB.log", "bash", "-c", "echo last words $((JOB)); [ JOB != 3 ]")
    assert done.returncode == 1
    for expected in ("1 of 4 jobs failed", "3.log: exit status 1", "last words 3"):
        assert expected in done.stderr


@pytest.mark.parametrize(
    "words",
    [["JOB=1:2", "one.log", "true"], ["JOB=2:1", "JOB.log", "true"], ["--gpus", "1", "a", "true"]],
)
def test_a_bad_call_runs_nothing(launch, tmp_path, words):
    assert launch(*words).stderr.startswith("ERROR: ")
    assert not list(tmp_path.iterdir())


def test_options_become_sbatchs():
    options = {
        "gpu": "4",
        "account": "a b",
        "constraint": "v100",
        "time": "1:00:00",
        "partition": "p",
    }
    assert sbatch_command(CONF / "slurm.conf", options)[3:] == [
        *("--gres=gpu:4", "--account", "a b", "--constraint", "v100"),
        *("--time", "1:00:00", "--partition", "p"),
    ]


def test_a_gpu_rule_yields_to_given_options_and_beats_defaults(tmp_path):
    (path := tmp_path / "slurm.conf").write_text(
        "command sbatch\ndefault partition=cpu\noption gpu=* -p gpu -c $0 --time 4:0:0"
    )
    assert sbatch_command(path, {"time": "24:00:00", "num_threads": "16", "gpu": "4"})[1:] == [
        *("--partition", "cpu", "-p", "gpu", "-c", "4", "--time", "4:0:0"),
        *("--time", "24:00:00", "--cpus-per-task", "16"),
    ]


def test_a_sites_own_file_works(tmp_path):
    (path := tmp_path / "slurm.conf").write_text(
        "command sbatch --export=PATH  # a comment\r\noption num_threads=* -c $0\r\n"
        "option num_threads=1 -c 1 -n 1\r\ndefault gpu=0\r\noption gpu=0 -p cpu\r\n"
        "option gpu=* -p gpu --gres=gpu:$0"
    )
    assert sbatch_command(path, {"num_threads": "1"})[2:] == ["-p", "cpu", "-c", "1", "-n", "1"]
    assert sbatch_command(path, {"gpu": "2"})[2:] == ["-p", "gpu", "--gres=gpu:2"]
    with pytest.raises(PulseError, match="no rule for --qos high"):
        sbatch_command(path, {"qos": "high"})
    path.write_text("command sbatch\noptoin gpu=0")
    with pytest.raises(PulseError, match=r"slurm\.conf:2: unknown form"):
        sbatch_command(path, {})


@pytest.mark.parametrize(
    ("state", "reason", "cure"),
    [
        ("REQUEUE_HOLD", "JobHoldMaxRequeue", "scontrol release"),
        ("SPECIAL_EXIT", "None", "scontrol release"),
        ("RESV_DEL_HOLD", "ReservationDeleted", "reservation is gone"),
        ("SUSPENDED", "None", "resumes it"),
        ("PENDING", "AccountNotAllowed", "check the account"),
        ("PENDING", "QOSMinGRES", "less than its QOS"),
        ("PENDING", "QOSMaxCpuPerNode", "more of a node"),
        ("PENDING", "MaxMemPerLimit", "lower --mem"),
        ("PENDING", "QOSMaxNodePerUserLimit", ""),
        ("PENDING", "QOSUsageThreshold", ""),
    ],
)
def test_a_wait_gets_a_cure_unless_it_ends_by_itself(monkeypatch, caplog, state, reason, cure):
    replies = iter([(state, reason), ("COMPLETED", "None"), ("COMPLETED", "None")])
    monkeypatch.setattr(SlurmJob, "ask", lambda *_: [["N/A", *next(replies), "job.sh"]])
    monkeypatch.setattr(Watch, "_pause", lambda _: None)
    monkeypatch.setattr(logging.getLogger("pulse"), "propagate", True)
    with caplog.at_level(logging.INFO, "pulse"):
        assert Watch(SlurmJob("1")).wait() == {1: "COMPLETED"}
    (message,) = set(caplog.messages)
    assert cure in message and ("Ctrl-C" in message) == bool(cure)
