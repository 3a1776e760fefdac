"""A real Slurm with a real site's troubles: a profile, a busy controller, shells in allocations."""

import logging
import os
import pty
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest
from cluster import launch, queued, slurm
from helpers import wait_until

from pulse.launch import slurm_queue

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_queue")]
TIMED_OUT = "{ echo 'error: Socket timed out on send/recv operation' >&2; exit 1; }"
DENIED = "{ echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1; }"
UNTIL_TOLD = ("log/a.log", "bash", "-c", "until [ -e go ]; do sleep 0.1; done")


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Put shell code before one of Slurm's commands. There, $n counts the calls."""
    (folder := tmp_path / "wrappers").mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def install(program, code):
        (calls := folder / f"{program}.calls").touch()
        (folder / program).write_text(
            f"#!/bin/bash\nreal={shutil.which(program)}\necho >>{calls}\nn=$(wc -l <{calls})\n"
            f'{code}\nexec "$real" "$@"\n'
        )
        (folder / program).chmod(0o755)
        return lambda: len(calls.read_text())

    return install


def read_until(process, words):
    line = next((line for line in process.stdout if words in line), None)
    assert line, f"it ended without saying '{words}'"
    return line


def test_filters_in_the_profile_hide_no_job(recipe, wrap):
    polls = wrap("squeue", "")
    profile = {f"{tool}_PARTITION": "other" for tool in ("SQUEUE", "SCANCEL")}
    process = launch(recipe, *UNTIL_TOLD, env=profile)
    wait_until(lambda: polls() > 2 or process.poll() is not None)
    process.terminate()
    assert "cancelled" in process.communicate(timeout=120)[0]
    assert not queued()


def test_a_job_outlives_empty_failed_and_wrong_replies(recipe, wrap):
    polls = wrap("squeue", f"case $n in 1 | 2) exit ;; 3) {TIMED_OUT} ;; 4) {DENIED} ;; esac")
    process = launch(recipe, *UNTIL_TOLD)
    wait_until(lambda: polls() > 4 or process.poll() is not None)
    (recipe / "go").touch()
    output = process.communicate()[0]
    assert process.returncode == 0 and "Socket timed out" in output, output


@pytest.mark.parametrize("command", ["true", "false"])
def test_when_slurm_has_forgotten_a_job_its_log_decides(recipe, wrap, command):
    wrap("squeue", f"! grep -qs Ended log/a.log || {DENIED}")
    process = launch(recipe, "log/a.log", command)
    output = process.communicate()[0]
    assert bool(process.returncode) == (command == "false") == ("unfinished" in output), output


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(recipe, wrap):
    # Slurm's own --clusters needs an accounting database.
    wrap("sbatch", 'echo "$("$real" "$@");far"; exit')
    there = f'[ "$1" = --clusters=far ] || {DENIED}; shift; echo "CLUSTER: far"'
    on_this_one = f'[ -z "$FROM_PULSE" ] || {{ {there}; }}'
    polls, _ = wrap("squeue", on_this_one), wrap("scancel", on_this_one)
    process = launch(recipe, *UNTIL_TOLD, env={"FROM_PULSE": "1"})
    wait_until(lambda: polls() > 3 or process.poll() is not None)
    process.terminate()
    assert "cancelled" in process.communicate()[0]
    assert not queued()


@pytest.mark.parametrize(
    ("flags", "reason", "cure"),
    [
        ("--hold", "JobHeld", "scontrol release"),
        ("--partition=short --time=99", "PartitionTimeLimit", "lower --time"),
    ],
)
def test_a_job_that_cannot_start_says_why(recipe, wrap, flags, reason, cure):
    polls = wrap("squeue", "")
    (recipe / "conf/slurm.conf").write_text(f"command sbatch {flags}")
    process = launch(recipe, *UNTIL_TOLD)
    wait_until(lambda: reason in slurm("scontrol", "show", "job"))
    seen = polls()
    wait_until(lambda: polls() > seen + 2)
    process.terminate()
    output = process.communicate()[0]
    assert output.count(reason) == 1 and cure in output


def test_with_no_controller_a_second_ctrl_c_leaves_and_the_next_run_cancels(recipe, wrap):
    down = recipe / "down"
    wrap("squeue", f"[ ! -e {down} ] || {TIMED_OUT}; ! rm once 2>/dev/null || {TIMED_OUT}")
    cancels = wrap("scancel", f"[ ! -e {down} ] || {TIMED_OUT}")
    down.touch()
    process = launch(recipe, *UNTIL_TOLD)
    read_until(process, "Submitted")
    process.send_signal(signal.SIGINT)
    process.terminate()  # As run.sh passes the same Ctrl-C on.
    wait_until(cancels)
    time.sleep(1.1)
    assert process.poll() is None
    process.send_signal(signal.SIGINT)
    output = process.communicate(timeout=60)[0]
    assert "scancel fails" in output and "may still be running" in output
    down.rename(recipe / "once")
    assert len(queued()) == 1
    assert "left behind" in launch(recipe, "log/a.log", "true").communicate()[0]
    assert not queued()


@pytest.fixture
def own_array(monkeypatch):
    """Act as the task of a user's array that has the array's id. Returns that id."""
    flags = ("--parsable", "--array=1-2", "--time=10", "--output=/dev/null", "--requeue")
    job = slurm("sbatch", *flags, "--wrap=sleep 600")
    wait_until(lambda: len(queued("--states=running")) == 2)
    for name, value in {"JOB_ID": job, "ARRAY_JOB_ID": job, "ARRAY_TASK_ID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    return job


def test_the_time_limit_is_asked_for_until_slurm_answers(own_array, wrap, monkeypatch, caplog):
    wrap("squeue", f"[ $n != 1 ] || {TIMED_OUT}")
    monkeypatch.setattr(logging.getLogger("pulse"), "propagate", True)
    limit, now = slurm_queue.TimeLimit(margin_seconds=120), time.monotonic()
    assert "cannot requeue itself" in caplog.text
    with monkeypatch.context() as patch:
        for minutes, is_near in ((1, False), (5, False), (9.5, True)):
            patch.setattr(time, "monotonic", lambda minutes=minutes: now + 60 * minutes)
            assert limit.is_near() == is_near


def test_a_task_requeues_itself_alone_whatever_its_batch_flag(own_array, wrap):
    wrap("squeue", "[[ $* != *BatchFlag* ]] || { echo 2; exit; }")
    wrap("scontrol", f"[ $n != 1 ] || {TIMED_OUT}")
    assert slurm_queue.requeue_own_job()
    restarts = slurm("squeue", "--noheader", "--array", "--Format=ArrayTaskID,RestartCnt")
    assert sorted(map(str.split, restarts.splitlines())) == [["1", "0"], ["2", "1"]]


def test_an_interactive_shell_is_one_rank_and_an_srun_in_it_is_several(tmp_path):
    (tmp_path / "size.py").write_text(
        "from pulse.launch.ranks import Placement\nprint(Placement.from_environment().size)"
    )
    size = f"{sys.executable} size.py"
    script = f"[ $SLURM_PROCID = 0 ] || exit 0; {size} >shell; srun --overlap -n2 {size} >step"
    primary, terminal = pty.openpty()
    with open(primary), open(terminal) as stream:
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), stream)
        command = ["srun", "-n2", "--pty", "bash", "-c", script]
        subprocess.run(command, cwd=tmp_path, check=True, timeout=120, **streams)
    assert (tmp_path / "shell").read_text().split() == ["1"]
    assert (tmp_path / "step").read_text().split() == ["2", "2"]


def test_under_salloc_a_stopped_job_has_time_to_save(recipe):
    job = "trap 'sleep 0.5; exit 75' INT TERM; touch ready; while :; do sleep 0.1; done"
    shell = 'utils/run_slurm.sh log/a.log bash -c "$0" & until [ -e ready ]; do sleep 0.1; done'
    command = ["salloc", "bash", "-c", f"{shell}; kill $!; wait", job]
    done = subprocess.run(command, cwd=recipe.folder, capture_output=True, text=True, timeout=120)
    assert "interrupted and saved" in done.stderr


@pytest.mark.parametrize("allocate", ["sbatch --wait --output=/dev/null", "salloc"])
def test_training_takes_the_cpus_of_its_allocation(recipe, allocate):
    job = ("utils/run_slurm.sh", "--num-threads", "1", "a.log", "printenv", "OMP_NUM_THREADS")
    subprocess.run([*allocate.split(), "-c2", *job], cwd=recipe.folder, check=True)
    assert "2" in (recipe / "a.log").read_text().splitlines()


@pytest.mark.parametrize(
    ("allocate", "gpus", "nodes"),
    [
        ("sbatch --wait --output=/dev/null", "--gpus-per-task=1", 2),
        ("sbatch --wait --output=/dev/null", "--gres=gpu:2", 2),
        ("sbatch --wait --output=/dev/null", "--gpus-per-task=1", 1),
        ("salloc", "--gpus-per-task=1", 1),
    ],
)
def test_an_allocation_of_one_task_a_gpu_gives_training_whole_nodes(recipe, allocate, gpus, nodes):
    (recipe / "job.py").write_text(
        "import subprocess\nfrom pulse.launch.ranks import rank_starter\n"
        f"srun = rank_starter(2, 2)[:-1] if {nodes} > 1 else []\n"
        "show = 'echo has $CUDA_VISIBLE_DEVICES $SLURM_CPUS_PER_TASK $OMP_NUM_THREADS'\n"
        "subprocess.run([*srun, 'sh', '-c', show], check=True)"
    )
    request = f"{allocate} -N{nodes} --ntasks-per-node=2 -c1 {gpus}"
    job = f"utils/run_slurm.sh --num-nodes {nodes} --gpu 2 a.log {sys.executable} job.py"
    subprocess.run(f"{request} {job}".split(), cwd=recipe.folder, check=False, timeout=120)
    log = (recipe / "a.log").read_text()
    assert log.count("has 0,1 2 2") == nodes, log


def test_a_job_that_is_requeued_and_held_says_so(recipe):
    process = launch(recipe, *UNTIL_TOLD)
    (job,) = wait_until(lambda: queued("--states=running"))
    slurm("scontrol", "requeuehold", "State=SpecialExit", job)
    timer = threading.Timer(60, process.terminate)
    timer.start()
    assert "scontrol release" in read_until(process, "SPECIAL_EXIT")
    timer.cancel()
    process.terminate()
    process.communicate()
