"""Whole solves of smooth problems, alone on the machine, in turn with an earlier commit's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import measure

NAMES = ("bsb-uneven", "merton")
# It uses what every commit has, and is timed from after the imports.
PROGRAM = """
import json, sys, time
import fbsnns
from benchmarks import measure
start, cpu = time.perf_counter(), time.process_time()
problem = fbsnns.problems.get(sys.argv[1])
with measure.epoch_ends() as ends:
    solution = fbsnns.solve(problem, verbose=0)
seconds = time.perf_counter() - start
row = {"seconds": seconds, "first number": ends[0] - start, "check": start + seconds - ends[-1]}
row["cores"] = (time.process_time() - cpu) / seconds
print(json.dumps({**row, "l2": measure.field_errors(solution, problem)["l2"]}))
"""


def main(commit: str = "03800aa", *names: str) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for name in names or NAMES:
            for label, folder in ((commit, earlier), ("this", Path.cwd())):
                command = [sys.executable, "-c", PROGRAM, name]
                done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
                rows.append({"problem": name, "code": label, **json.loads(done.stdout)})
    measure.report("speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
