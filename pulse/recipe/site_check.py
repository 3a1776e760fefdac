"""Send a rehearsal of training through a launcher, and say what it found."""

import fcntl
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pulse.errors import JobsFailed
from pulse.io.files import read_json
from pulse.launch.jobs import SiteCommand, rank_resources
from pulse.launch.late_files import await_files

#: The file in the rehearsal's folder that the checking process keeps locked.
HELD_LOCK = "lock"
_LOCK_FAULTS = {
    "absent": "this file system has no locks",
    "local": "a lock does not hold from one node to another",
}


@dataclass(frozen=True)
class RankReport:
    host: str
    #: What went wrong, with its cure; if so, the rest is empty.
    error: str = ""
    device: str = ""
    #: "shared", or a key of `_LOCK_FAULTS`.
    locks: str = ""


@dataclass(frozen=True)
class Finding:
    #: "ok", "WARNING" or "FAILED".
    verdict: str
    subject: str
    text: str


def report_path(folder: Path, rank: int) -> Path:
    return folder / f"rank{rank}.json"


def check_site(launcher: SiteCommand, exp: Path, num_nodes: int, ngpu: int) -> list[Finding]:
    exp.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=exp, prefix=".check", ignore_cleanup_errors=True) as name:
        folder, size = Path(name), num_nodes * max(1, ngpu)
        paths = [report_path(folder, rank) for rank in range(size)]
        with (folder / HELD_LOCK).open("w") as held:
            with suppress(OSError):  # The ranks will find that out too.
                fcntl.flock(held, fcntl.LOCK_EX)
            launch = _launch(launcher, folder, num_nodes, ngpu)
        if launch.verdict == "ok":
            await_files(folder, lambda: all(path.exists() for path in paths))
        reports = {n: RankReport(**read_json(p)) for n, p in enumerate(paths) if p.exists()}
    errors = {report.error: rank for rank, report in reversed(reports.items()) if report.error}
    if errors:
        return [
            Finding("FAILED", f"rank {rank}", f"on {reports[rank].host}: {error}")
            for error, rank in errors.items()
        ]
    if launch.verdict != "ok":
        return [launch]
    if len(reports) < size:
        text = f"{len(reports)} of {size} ranks reported; put {exp} where all nodes can write"
        return [launch, Finding("FAILED", "folder", text)]
    return [launch, *_findings(reports, exp)]


def _launch(launcher: SiteCommand, folder: Path, num_nodes: int, ngpu: int) -> Finding:
    command = [sys.executable, "-m", "pulse", "check", "--rehearse-in", str(folder)]
    command += ["--num-nodes", str(num_nodes), "--ngpu", str(ngpu)]
    name, began = " ".join(launcher.words), time.monotonic()
    (log := launcher.logs / "check.log").unlink(missing_ok=True)
    try:
        launcher.run("check", command, rank_resources(num_nodes, ngpu))
    except JobsFailed:
        return Finding(
            "FAILED",
            "launcher",
            f"{name} gave the reason above. If there is no {log}, check "
            f"conf/slurm.conf, and that the nodes see {Path.cwd()} and {sys.executable}",
        )
    return Finding("ok", "launcher", f"{name} ran the job in {time.monotonic() - began:.0f} s")


def _findings(reports: dict[int, RankReport], exp: Path) -> list[Finding]:
    hosts = ", ".join(sorted({report.host for report in reports.values()}))
    faults = sorted({_LOCK_FAULTS[r.locks] for r in reports.values() if r.locks != "shared"})
    cure = "keep to one run a tag, or have it mounted with 'flock' (Lustre) or locks (NFS)"
    return [
        Finding("ok", "folder", f"every rank read and wrote {exp}"),
        Finding("WARNING", "locks", f"{faults[0]}; {cure}")
        if faults
        else Finding("ok", "locks", "a lock taken here holds for every rank"),
        Finding("ok", "ranks", f"{len(reports)} on {hosts}, with the same weights after a step"),
        *(Finding("ok", f"rank {n}", f"on {r.host}: {r.device}") for n, r in reports.items()),
    ]
