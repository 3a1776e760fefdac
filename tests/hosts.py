"""Hosts in network namespaces, set up as Debian does, whose file system has no locks."""

import os
import subprocess
from contextlib import ExitStack, contextmanager

PROGRAMS = ("ip", "unshare", "nsenter", "gcc")
_NO_LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ENOSYS; return -1; }\n"
_SETUP = """
hostname "$0"
mount --bind hosts /etc/hosts
mount --bind nsswitch.conf /etc/nsswitch.conf
ip link set lo up
echo ready
exec cat
"""


class Host:
    def __init__(self, holder, folder):
        self.pid, self._library = holder.pid, folder / "no_locks.so"

    def start(self, *command, env=None, **options):
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", "--wd=."]
        environment = os.environ | {"LD_PRELOAD": str(self._library)} | (env or {})
        return subprocess.Popen([*enter, *map(str, command)], env=environment, **options)

    def shell(self, script):
        assert self.start("sh", "-ec", script).wait() == 0


def can_make_hosts():
    command = ["unshare", "--net", "--uts", "--mount", "ip", "link", "add", "type", "veth"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@contextmanager
def two_hosts(folder):
    """Joined by one cable, with no route elsewhere. Each lasts only as long as its `cat`."""
    (folder / "hosts").write_text("127.0.0.1 localhost\n127.0.1.1 one two\n")
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    compiler = ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", "no_locks.so"]
    subprocess.run(compiler, input=_NO_LOCKS, text=True, cwd=folder, check=True)
    with ExitStack() as stack:
        hosts = []
        for name in ("one", "two"):
            command = ["unshare", "--net", "--uts", "--mount", "sh", "-ec", _SETUP, name]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            holder = stack.enter_context(subprocess.Popen(command, cwd=folder, **pipes))
            assert holder.stdout.readline() == b"ready\n"
            hosts.append(Host(holder, folder))
        hosts[0].shell(f"ip link add name cable type veth peer name cable netns {hosts[1].pid}")
        for number, host in enumerate(hosts, 1):
            host.shell(f"ip address add 192.0.2.{number}/24 dev cable; ip link set cable up")
        yield hosts
