"""Whole solves, each in a fresh process on a quiet machine, in turn with an earlier commit's."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import measure

Case = tuple[str, dict[str, int]]
_FEW = "heston asian exchange put-family american-put knock-out merton-jumps"
_MANY = "bsb-uneven hjb-uneven geometric-basket best-of default-risk different-rates"
GROUPS: dict[str, list[Case]] = {
    "few states": [(name, {}) for name in _FEW.split()],
    "dates": [
        ("american-put", {"dates": 50}),
        *(("bermudan-max-call", {"dim": d}) for d in (5, 50)),
    ],
    "many states": [(name, {}) for name in _MANY.split()],
}
FIGURES = ["seconds", "l2", "bound"]
# It uses what every release has, and is timed from after the imports.
PROGRAM = """
import json, resource, sys, time
import fbsnns
from benchmarks import measure, unseen
name, parameters, seed = json.loads(sys.argv[1])
start = time.perf_counter()
own = name not in fbsnns.problems.names()
problem = unseen.PROBLEMS[name]() if own else fbsnns.problems.get(name, **parameters)
with measure.epoch_ends() as ends:
    solution = fbsnns.solve(problem, seed=seed, verbose=0)
end, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
row = {"seconds": end - start, "start": ends[0] - start, "steps": ends[-1] - ends[0]}
row |= {"check": end - ends[-1], "gb": measure.gigabytes(peak), "converged": solution.converged}
row["bound"] = solution.y0_error / abs(solution.y0)
print(json.dumps({**row, "l2": measure.field_errors(solution, problem).get("l2")}))
"""


def timed(folder: str | Path, case: Case, seed: int) -> dict[str, Any]:
    command = [sys.executable, "-c", PROGRAM, json.dumps([*case, seed])]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    label = " ".join([case[0], *(f"{key}={value}" for key, value in case[1].items())])
    return {"problem": label, "seed": seed, **json.loads(done.stdout)}


def summarize(runs: pd.DataFrame, commit: str) -> pd.DataFrame:
    """Geometric means over the seeds, for each problem and then for each group."""
    logs = runs.assign(**{key: np.log(runs[key].astype(float)) for key in FIGURES})
    tables = []
    for key in ("problem", "group"):
        means = np.exp(logs.groupby([key, "code"], sort=False)[FIGURES].mean())
        before, now = (means.xs(code, level="code") for code in (commit, "this"))
        table = pd.DataFrame({"sooner by": before["seconds"] / now["seconds"]})
        for figure in FIGURES:
            table[f"{figure} before"], table[figure] = before[figure], now[figure]
        tables.append(table.rename_axis("problem").reset_index())
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("commit", nargs="?", default="bcfe8c1")
    parser.add_argument("only", nargs="*")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    cases = [(group, case) for group, own in GROUPS.items() for case in own]
    if options.only:
        cases = [("chosen", (name, {})) for name in options.only]
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(
            ["git", "archive", options.commit], capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for seed in options.seeds:
            for group, case in cases:
                for code, folder in ((options.commit, earlier), ("this", ".")):
                    rows.append({"group": group, "code": code, **timed(folder, case, seed)})
                    print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    runs = pd.DataFrame(rows)
    measure.report("speed", summarize(runs, options.commit))
    runs.to_csv(measure.RESULTS / "speed.csv", index=False)


if __name__ == "__main__":
    main()
