"""Kaldi's own run.pl and slurm.pl as $cmd. KALDI_UTILS names a folder that holds them."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from cluster import launch, queued, slurm
from helpers import TINY, processes, wait_until

KALDI = Path(os.environ.get("KALDI_UTILS", "")).absolute()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("KALDI_UTILS" not in os.environ, reason="KALDI_UTILS is not set"),
    pytest.mark.usefixtures("empty_queue"),
]
each_launcher = pytest.mark.parametrize("launcher", ["run.pl", "slurm.pl"])


def use(recipe, launcher):
    names = ("train_cmd", "cuda_cmd", "decode_cmd")
    (recipe / "cmd.sh").write_text("".join(f"{name}={KALDI / launcher}\n" for name in names))
    (recipe / "exp/a/q").mkdir(parents=True)  # Or slurm.pl sleeps for five seconds.


@each_launcher
def test_all_stages_give_what_our_launcher_gives(recipe, corpus, finished, launcher):
    use(recipe, launcher)
    recipe.run(*corpus.options, "--tag", "a", "--train-args", TINY)
    assert recipe.outcome("a") == finished.outcome("a")
    assert "# Accounting" in recipe.log("a")


def test_slurm_pl_reads_our_conf_with_its_defaults_filled_in(recipe):
    conf = recipe / "conf/slurm.conf"
    conf.write_text(conf.read_text().replace("# default", "default").replace("NAME", "other"))
    (recipe / "q").mkdir()
    subprocess.run([KALDI / "slurm.pl", "a.log", "true"], cwd=recipe.folder, check=True)
    job = slurm("squeue", "--noheader", "--states=all", "--name=a.sh", "--format=%P %a %l")
    assert job == "other other 4:00:00"


def test_our_launcher_runs_a_job_with_the_conf_that_is_built_into_slurm_pl(recipe):
    stock = re.search(r"<<'EOF';\n(.*?)^EOF", (KALDI / "slurm.pl").read_text(), re.S | re.M)
    (recipe / "conf/slurm.conf").write_text(stock[1])
    process = launch(recipe, "--time", 7, "--num-threads", 2, "stock.log", "pulse", "--version")
    assert process.wait() == 0, process.stdout.read()
    job = slurm("squeue", "--noheader", "--states=all", "--name=stock", "--format=%P %l %c")
    assert job == "shared 7:00 2"


@each_launcher
def test_ctrl_c_stops_their_jobs(recipe, corpus, launcher):
    use(recipe, launcher)
    first, *rest = (recipe / "utils/pulse").read_text().splitlines()
    hang = '[[ $1 == launch || $* != *" --job "* ]] || exec sleep 987'
    (recipe / "utils/pulse").write_text("\n".join([first, hang, *rest, ""]))
    process = recipe.start(*corpus.options, "--tag", "a")
    wait_until(lambda: processes(recipe.folder, "987"))
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(timeout=60)
    assert not queued() and not processes(recipe.folder, "987")
