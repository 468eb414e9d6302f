"""Running cases: each in a fresh process, and each adding one record to a file.

A record is one line of JSON. It holds the case, the seed, the commit, the machine and the figures.
A case that already has a record from this code and machine is not run again, so a run that was cut
goes on where it stopped.
"""

import dataclasses
import datetime
import hashlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RECORDS = ROOT / "benchmarks" / "records"
KEPT = ROOT / "build" / "benchmarks"  # Trained networks and earlier commits. Not in git.

Record = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Case:
    """Something to measure, as data.

    Attributes:
        name: The problem.
        parameters: The problem's parameters.
        options: Options of the trial, which for most trials are those of `solve`.
        limits: The largest value that each named figure may have.
        trial: The function that measures it, as "module:function" in `benchmarks.trials`.
        alone: Whether it needs the whole machine. Other cases run two at a time, on one thread.
    """

    name: str
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    limits: dict[str, float] = dataclasses.field(default_factory=dict)
    trial: str = "solve:measure"
    alone: bool = False

    @property
    def label(self) -> str:
        """What tells it from the other cases of its suite."""
        settings = {**self.parameters, **self.options}
        return " ".join([self.name, *(f"{key}={value}" for key, value in settings.items())])


@dataclasses.dataclass(frozen=True)
class Code:
    """A version of the package.

    Attributes:
        commit: Its commit, with a plus sign if the package has been edited since.
        committed: The time of that commit, by which versions are ordered.
        digest: A hash of the package's source, which other commits leave as it is.
        folder: The folder that holds the package.
    """

    commit: str
    committed: str
    digest: str
    folder: str

    @classmethod
    def at(cls, commit: str | None = None) -> "Code":
        """The package at a commit, or else as it is in the working tree."""
        name, seconds = _git("show", "--no-patch", "--format=%h %ct", commit or "HEAD").split()
        folder = KEPT / "commits" / name if commit else ROOT
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                _git("archive", f"--output={scratch}/package.zip", name, "fbsnns")
                shutil.unpack_archive(f"{scratch}/package.zip", f"{scratch}/whole")
                Path(scratch, "whole").rename(folder)
        if not commit and _git("status", "--porcelain", "fbsnns"):
            name += "+"
        source = b"".join(path.read_bytes() for path in sorted(folder.glob("fbsnns/**/*.py")))
        committed = datetime.datetime.fromtimestamp(int(seconds), datetime.timezone.utc)
        return cls(
            name, committed.isoformat(), hashlib.sha256(source).hexdigest()[:12], str(folder)
        )


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of a case.

    Attributes:
        networks: The commit whose trained networks are checked again. If None, the job trains.
    """

    case: Case
    seed: int
    code: Code
    networks: str | None = None

    @property
    def network(self) -> Path:
        """Where its trained network is kept."""
        name = re.sub(r"[^\w.=-]+", "_", f"{self.case.label} seed={self.seed}")
        return KEPT / "networks" / (self.networks or self.code.commit) / f"{name}.keras"

    @property
    def identity(self) -> Record:
        """The entries that a record must have in order to stand for this job."""
        return {
            "case": self.case.label,
            "seed": self.seed,
            "digest": self.code.digest,
            "networks": self.networks,
            "machine": machine(),
        }

    @classmethod
    def from_json(cls, text: str) -> "Job":
        fields = json.loads(text)
        return cls(**fields | {"case": Case(**fields["case"]), "code": Code(**fields["code"])})


def machine() -> str:
    """The processor, and the versions of what does the arithmetic."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, Python "
        f"{platform.python_version()}, TensorFlow {importlib.metadata.version('tensorflow')}"
    )


def read(file: Path) -> list[Record]:
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def measured(job: Job) -> Record:
    """The figures of one job. A new process inherits no other's traces or peak memory."""
    # Python looks in its working folder first, so that is where the package is taken from.
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    if not job.case.alone:  # The idle threads of NumPy's BLAS would spin on the other job's core.
        environment["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        answer, text = Path(scratch, "figures.json"), json.dumps(dataclasses.asdict(job))
        command = [sys.executable, "-m", "benchmarks.trials", text, str(answer)]
        done = subprocess.run(
            command, cwd=job.code.folder, env=environment, capture_output=True, text=True
        )
        if done.returncode:
            print(done.stderr[-2000:], file=sys.stderr)
            return {"failure": f"the process ended with status {done.returncode}"}
        return json.loads(answer.read_text(), parse_float=lambda text: float(f"{float(text):.9g}"))


def run(jobs: Sequence[Job], file: Path, again: bool = False) -> list[Record]:
    """The record of each job, after running those that have none in `file`.

    A job that fails leaves nothing in the file, so it is tried again the next time.
    """
    earlier, lock = [] if again else read(file), threading.Lock()
    found = [
        next((each for each in earlier[::-1] if job.identity.items() <= each.items()), None)
        for job in jobs
    ]
    waiting = [number for number, record in enumerate(found) if record is None]
    budget = None
    if timed := [jobs[n] for n in waiting if "budgets" in jobs[n].case.limits]:
        unit = Case("bsb", trial="paper_recipe:budget", alone=True)
        budget = measured(Job(unit, 0, timed[0].code))["seconds"]

    def add(number: int) -> None:
        job = jobs[number]
        record = {"commit": job.code.commit, "committed": job.code.committed} | measured(job)
        if budget and "seconds" in record:
            record["budgets"] = round(record["seconds"] / budget, 4)
        found[number] = record = job.identity | record
        with lock:
            print(f"{job.case.label}, seed {job.seed}: {record.get('failure', 'done')}", flush=True)
            if "failure" not in record:
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("a") as records:
                    records.write(json.dumps(record) + "\n")

    for alone, workers in ((True, 1), (False, 2)):
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(add, [n for n in waiting if jobs[n].case.alone == alone]))
    return [record for record in found if record]


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"git {arguments[0]} failed: {done.stderr.strip()}")
    return done.stdout.strip()
