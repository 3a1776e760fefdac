"""How ranks are started, find each other and share a node."""

import json
import os
import re
import shutil
import signal
import subprocess
from datetime import timedelta

import psutil
import pytest
from helpers import CONF, PULSE, TINY
from hosts import PROGRAMS, can_make_hosts, two_hosts

from pulse import PulseError, resources
from pulse.launch.process_group import Node, Rendezvous, _open_store, choose_address
from pulse.launch.ranks import Placement, rank_starter, reports_outcome


def train(finished, exp, *flags):
    command = [*PULSE, "train", "--dump", finished.dump, "--exp", exp]
    return [*command, "--conf", CONF / "pulse_remix.yaml", *TINY.split(), *flags]


@pytest.mark.slow
def test_two_hosts_whose_names_are_loopback_train_with_no_locks(need, finished, tmp_path):
    need(all(map(shutil.which, PROGRAMS)) and can_make_hosts(), "cannot make network namespaces")
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "2", "SLURM_STEP_ID": "0"}
    command = train(finished, tmp_path / "exp", "--max-steps", "4")
    with two_hosts(tmp_path) as hosts:
        ranks = [
            host.start(*command, env=step | {"SLURM_PROCID": str(n)}, stderr=subprocess.PIPE)
            for n, host in enumerate(hosts)
        ]
        try:
            logs = [rank.communicate(timeout=300)[1].decode() for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0], logs
    assert "no locks" in logs[0]
    assert json.loads((tmp_path / "exp/training.json").read_text())["ranks"] == 2
    assert not list(tmp_path.glob("exp/.rendezvous*"))


@pytest.mark.slow
def test_ranks_save_when_every_process_is_signalled_as_slurm_does(finished, tmp_path):
    command = train(finished, tmp_path, "--num-nodes", "2", "--teacher-steps", "999999")
    process = psutil.Popen(command, stderr=subprocess.PIPE, text=True)
    assert any("folder check step" in line for line in process.stderr)
    for member in (process, *process.children(recursive=True)):
        member.send_signal(signal.SIGINT)
    log = process.communicate()[1]
    assert process.returncode == 75 and "Saved at" in log and "Traceback" not in log, log


def node(number, preferred=None, **networks):
    interfaces = {f"{network}.{number}/24": name for name, network in networks.items()}
    return Node(f"n{number}", interfaces | {"172.17.0.1/16": "docker0"}, preferred)


@pytest.mark.parametrize(
    ("one", "two", "chosen"),
    [
        (node(1, eth="192.0.2"), node(1, eth="192.0.2"), ("127.0.0.1", None)),
        (node(1, "2001:db8::1"), node(2, "2001:db8::2"), ("2001:db8::1", None)),
        (node(1, eth="192.0.2"), node(2, eth="198.51.100"), ("192.0.2.1", "eth")),
        (
            node(1, "192.0.2.1", public="192.0.2", ib="203.0.113"),
            node(2, ib="203.0.113"),
            ("203.0.113.1", "ib"),
        ),
    ],
    ids=["one host", "names that resolve", "routed", "a shared network"],
)
def test_a_node_offers_an_address_that_the_others_can_reach(one, two, chosen):
    assert choose_address(one, [one, two]) == chosen


def test_a_meeting_that_cannot_be_names_its_cure(tmp_path, monkeypatch):
    with pytest.raises(PulseError, match=r"n1: has no address.*GLOO_SOCKET_IFNAME"):
        choose_address(node(1), [node(1), node(2)])
    rendezvous = Rendezvous(tmp_path, Placement(0, 3, 0, "1.0.0"), patience_seconds=0)
    with pytest.raises(PulseError, match="rank1, rank2 did not appear"):
        rendezvous.own_address()
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "nothing0")
    with pytest.raises(PulseError, match=r"no address on 'nothing0'; its interfaces are .*lo"):
        rendezvous.own_address()


def test_the_store_waits_as_long_as_the_ranks_do(tmp_path):
    place, patience = Placement(slurm_step="1.0.0"), timedelta(minutes=20)
    assert _open_store(Rendezvous(tmp_path, place, 1), place, patience).timeout == patience


@pytest.mark.parametrize(("asked", "each"), [("16", "4"), ("2", "2"), ("", "4")])
def test_a_nodes_ranks_share_its_cpus(monkeypatch, asked, each):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(resources, "cgroup_quotas", list)
    monkeypatch.setenv("SLURMD_NODENAME", "n1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "16")
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert "--nproc-per-node=4" in rank_starter(num_nodes=4, ngpu=0)
    assert os.environ["OMP_NUM_THREADS"] == each


@pytest.mark.slow
@pytest.mark.parametrize(("asked", "spins"), [(None, False), ("ACTIVE", True)])
def test_threads_that_wait_leave_their_core_unless_told_not_to(
    finished, tmp_path, monkeypatch, asked, spins
):
    monkeypatch.setenv("OMP_DISPLAY_ENV", "VERBOSE")
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    if asked:
        monkeypatch.setenv("OMP_WAIT_POLICY", asked)
    done = subprocess.run(train(finished, tmp_path), capture_output=True, text=True, check=True)
    counts = re.findall(r"GOMP_SPINCOUNT = '(\d+)'", done.stderr)
    assert {int(count) > 0 for count in counts} == {spins}


def test_the_cpu_quotas_of_both_versions_of_cgroups_are_read(tmp_path):
    files = {
        "self": "0::/job/step\n3:cpu,cpuacct:/docker\n2:memory:/job",
        "job/step/cpu.max": "max 100000\n",
        "job/cpu.max": "250000 100000\n",
        "cpu,cpuacct/docker/cpu.cfs_quota_us": "-1\n",
        "cpu,cpuacct/docker/cpu.cfs_period_us": "100000\n",
        "cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
        "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(resources.cgroup_quotas(tmp_path, tmp_path / "self")) == [3, 1]


@pytest.mark.parametrize(("task", "reports"), [("0", True), ("1", False)])
def test_under_a_users_own_srun_only_the_first_task_judges_the_outcome(monkeypatch, task, reports):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", task)
    assert reports_outcome() == reports
