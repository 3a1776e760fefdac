"""The recipe on a real Slurm, disturbed in each way that a cluster disturbs it."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from cluster import launch, queued, slurm
from helpers import ROOT, TINY, Recipe, calls, noise, processes, wait_until, weights, write

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_queue")]
LONG = f"{TINY} --steps 100"
ON_SLURM = ("--backend", "slurm", "--num-nodes", 2)
TRAINING = (*ON_SLURM, "--tag", "a", "--stage", 3, "--stop-stage", 3, "--train-args")

# As sitecustomize.py: each task starts two ranks, as it would for two GPUs, and rank 0 finishes
# only when the other node's task has ended.
TWO_RANKS_A_TASK = """
import atexit, os, sys, time, types
from unittest.mock import patch

def hold_back(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("training.json"):
        deadline = time.monotonic() + 60
        while not os.path.exists("ended") and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(1)

def with_two_gpus(num_nodes, ngpu):
    no_check = types.SimpleNamespace(require_gpus=int)
    with patch.dict(sys.modules, {"pulse.launch.process_group": no_check}):
        return starter(num_nodes, 2)

if "RANK" in os.environ:
    sys.addaudithook(hold_back)
elif "SLURM_STEP_ID" in os.environ and "PULSE_TORCHRUN_IN_SRUN" not in os.environ:
    from pulse.launch import ranks
    starter, ranks.rank_starter = ranks.rank_starter, with_two_gpus
    if os.environ["SLURM_PROCID"] == "1":
        atexit.register(lambda: open("ended", "w").close())
"""


@pytest.fixture(scope="module", autouse=True)
def passive_threads():
    with pytest.MonkeyPatch.context() as patch:
        # Both nodes share this machine's cores, where spinning threads would starve each other.
        patch.setenv("OMP_WAIT_POLICY", "PASSIVE")
        yield


@pytest.fixture(scope="module")
def undisturbed(cluster, corpus, tmp_path_factory):
    recipe = Recipe.new(tmp_path_factory.mktemp("slurm") / "a 100% JOB recipe")
    recipe.output = recipe.run(*corpus.options, *ON_SLURM, "--tag", "a", "--train-args", LONG)
    return recipe


@pytest.fixture
def prepared(undisturbed, tmp_path):
    """That recipe after stage 2, in another place."""
    folder = shutil.copytree(
        undisturbed.folder, tmp_path / "moved", ignore=shutil.ignore_patterns("exp")
    )
    return Recipe(folder)


def training(recipe, more=""):
    """Start stage 3, and return when the student is under way."""
    process = recipe.start(*TRAINING, f"{LONG} {more}")
    wait_until(lambda: "student step 20/" in recipe.log("a") or process.poll() is not None)
    return process


def finish(recipe):
    return recipe.run(*TRAINING, LONG)


def resumed_at(recipe):
    return [int(step) for step in re.findall(r"Resuming at student step (\d+)", recipe.log("a"))]


def test_all_stages_run_through_slurm_with_training_on_both_nodes(undisturbed):
    assert undisturbed.output.count("Submitted Slurm job") == 5
    assert undisturbed.results("a")["run"]["ranks"] == 2
    jobs = slurm("squeue", "--noheader", "--states=all", "--name=train", "--format=%N")
    assert "n[1-2]" in jobs
    assert undisturbed.results("a")["summary"]["si_snri"]["output"]["mean"] > 5


def test_two_nodes_give_the_weights_of_one(prepared):
    short = ("--stage", 3, "--stop-stage", 3, "--train-args", f"{TINY} --max-steps 6")
    prepared.run(*short, "--tag", "two", *ON_SLURM)
    prepared.run(*short, "--tag", "one", "--backend", "slurm")
    one, two = (weights(prepared / f"exp/{tag}/model.pt") for tag in ("one", "two"))
    assert (one - two).norm() < 1e-3 * one.norm()


def test_a_node_of_two_ranks_that_ends_before_rank_0_does_not_fail_the_job(recipe, corpus):
    flags = f"{TINY} --max-steps 2"
    recipe.run_here(*corpus.options, "--tag", "a", "--stop-stage", 2, "--train-args", flags)
    (recipe / "site").mkdir()
    (recipe / "site/sitecustomize.py").write_text(TWO_RANKS_A_TASK)
    output = recipe.run(*TRAINING, flags, env={"PYTHONPATH": f"{recipe / 'site'}:{ROOT}"})
    assert (recipe / "ended").exists()
    assert "Training on 4 cpu rank(s)" in output and re.search(r"step \d+/\d+: ", output)


@pytest.mark.parametrize("how", ["scancel", "ctrl-c", "kill the launcher"])
def test_stopped_training_resumes_exactly(prepared, undisturbed, how):
    process = training(prepared)
    if how == "scancel":
        slurm("scancel", *queued())
    else:
        os.killpg(process.pid, signal.SIGINT if how == "ctrl-c" else signal.SIGKILL)
    output = process.communicate()[0]
    assert process.returncode
    if how != "kill the launcher":
        assert "cancelled" in output and not queued()
    finish(prepared)
    assert prepared.weights("a") == undisturbed.weights("a")
    assert how == "kill the launcher" or 20 <= resumed_at(prepared)[0] < 100


@pytest.mark.parametrize("how", ["scontrol requeue", "SIGUSR1"])
def test_requeued_training_goes_on_by_itself(prepared, undisturbed, how):
    process = training(prepared)
    slurm(*(["scancel", "--signal=USR1"] if how == "SIGUSR1" else how.split()), *queued())
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert 20 <= resumed_at(prepared)[0] < 100
    assert prepared.weights("a") == undisturbed.weights("a")


def test_near_its_time_limit_a_job_saves_and_requeues_itself(prepared):
    with (prepared / "conf/slurm.conf").open("a") as conf:
        conf.write("default time=1\n")
    flags = f"{TINY} --steps 999999 --requeue-seconds 45"
    process = prepared.start(*TRAINING, flags)
    wait_until(lambda: "Resuming at" in prepared.log("a"))
    assert "Restarts=1" in slurm("scontrol", "show", "job", *queued())
    process.terminate()
    process.communicate()
    assert not queued()


def test_one_dead_rank_ends_the_job_within_a_minute(prepared, undisturbed):
    process = training(prepared, "--checkpoint-seconds 0.5")
    (rank,) = processes(prepared.folder, "-m pulse train", "SLURM_PROCID=1")
    os.kill(rank, signal.SIGKILL)
    assert "1 of 1 jobs failed" in process.communicate(timeout=60)[0]
    assert not queued()
    finish(prepared)
    assert resumed_at(prepared) and prepared.weights("a") == undisturbed.weights("a")


def test_sigkill_in_each_stage_loses_nothing(recipe, corpus, undisturbed):
    options = (*corpus.options, *ON_SLURM, "--tag", "a", "--train-args", LONG)
    for stage, (step, *variables) in enumerate(
        [
            ["adopt"],
            *([name, "SLURM_JOB_ID"] for name in ("cut", "dump", "train", "enhance-set", "score")),
        ]
    ):
        process = recipe.start(*options, "--stage", max(0, stage - 1), "--stop-stage", stage)
        for victim in wait_until(lambda: processes(recipe.folder, f"-m pulse {step}", *variables)):  # noqa: B023
            os.kill(victim, signal.SIGKILL)
        output = process.communicate()[0]
        assert process.returncode, output
    recipe.run(*options)
    assert recipe.outcome("a") == undisturbed.outcome("a")


def test_one_failed_job_of_four_fails_its_stage(copied):
    shutil.rmtree(copied / "exp/a/enhanced")
    copied.break_job(2)
    options = ("--backend", "slurm", "--tag", "a", "--nj", 4)
    output = copied.run(*options, "--stage", 4, fails=True)
    assert "1 of 4 jobs failed" in output and "failed with exit status 9" in output
    assert "run stage 4 first" in copied.run(*options, "--stage", 5, fails=True)


def test_two_tags_at_once_on_three_utterances_with_eight_jobs(recipe, tmp_path):
    for index in range(3):
        write(tmp_path / f"noisy/{index}.wav", calls(1, index) + noise(1, index))
        write(tmp_path / f"noise/{index}.wav", noise(1, 5 + index))
    options = ("--noisy", "noisy", "--noise", "noise", "--backend", "slurm", "--nj", 8)
    runs = [recipe.start(*options, "--tag", tag, "--train-args", TINY) for tag in ("JOB", "b")]
    outputs = [process.communicate()[0] for process in runs]
    assert [process.returncode for process in runs] == [0, 0], outputs
    assert recipe.outcome("JOB") == recipe.outcome("b")


@pytest.mark.parametrize("allocate", ["sbatch --wait --output=/dev/null", "salloc"])
def test_inside_an_allocation_no_second_job_is_queued(prepared, allocate):
    before = len(queued("--states=all"))
    command = ["./run.sh", *map(str, ON_SLURM), "--tag", "a", "--stage", "3", "--nj", "1"]
    command += ["--train-args", f"{TINY} --max-steps 4"]
    subprocess.run([*allocate.split(), "--nodes=2", *command], cwd=prepared.folder, check=True)
    assert prepared.results("a")["run"]["ranks"] == 2
    assert len(queued("--states=all")) <= before + 1
    assert not (prepared / "exp/a/log/q").exists()


def test_options_reach_sbatch_and_a_timeout_is_named(recipe):
    options = ("--partition", "other", "--account", "birds", "--constraint", "fast", "--time", "7")
    process = launch(recipe, *options, "log/a.log", "bash", "-c", "echo last words; sleep 600")
    (job,) = wait_until(lambda: queued("--states=running"))
    assert slurm("squeue", "-h", "-o", "%P %a %f %l %N") == "other birds fast 7:00 n2"
    slurm("scontrol", "update", f"job={job}", "EndTime=now+1")
    output = process.communicate()[0]
    assert process.returncode and "ran out of time" in output and "  last words" in output


def test_a_job_that_sbatch_refuses_gives_its_reason(recipe):
    output = launch(recipe, "--partition", "nowhere", "log/a.log", "true").communicate()[0]
    assert "sbatch refused the job" in output and "nowhere" in output
