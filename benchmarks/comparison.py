"""The error of Y0 against time, for both recipes and Deep BSDE on that method's four problems."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from matplotlib.figure import Figure

import fbsnns
from benchmarks import deep_bsde, measure, paper_recipe
from benchmarks.budget import budget_seconds

EFFORTS = (0.02, 0.1, 0.5)
PAPER_STEPS = 200
STYLES = {
    "auto": {"color": "#0072B2", "marker": "o"},
    "paper": {"color": "#009E73"},
    "Deep BSDE": {"color": "#D55E00"},
}


def rival(name: str, method: str) -> list[tuple[float, float]]:
    """(seconds, error of Y0) in the course of one training."""
    problem = fbsnns.problems.get(name)
    if method == "paper":
        curve = paper_recipe.train(problem, PAPER_STEPS)
    else:
        curve = deep_bsde.train(problem, deep_bsde.SETTINGS[name])
    truth = measure.true_y0(name, problem)
    return [(seconds, abs(y0 / truth - 1)) for seconds, y0 in curve]


def curves(name: str) -> pd.DataFrame:
    """Each run has a new process. Each point of "auto" is a whole solve, with its check."""
    solves = [measure.in_new_process(name, {}, effort=effort) for effort in EFFORTS]
    points = {"auto": [(run["seconds"], run["y0"]) for run in solves]}
    for method in ("paper", "Deep BSDE"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            points[method] = pool.submit(rival, name, method).result()
    rows = [(name, method, *point) for method, curve in points.items() for point in curve]
    return pd.DataFrame(rows, columns=["problem", "method", "seconds", "error"])


def summarize(points: pd.DataFrame) -> dict[str, object]:
    """The shortest solve from which on "auto" is as accurate as Deep BSDE ends up."""
    auto, paper, deep = (points[points["method"] == method] for method in STYLES)
    last = deep.iloc[-1]
    level = auto[auto["error"][::-1].cummax()[::-1] <= last["error"]].min(numeric_only=True)
    return {
        "problem": last["problem"],
        "Deep BSDE: y0": last["error"],
        "seconds": round(last["seconds"]),
        "auto: y0": ", ".join(f"{error:.1e}" for error in auto["error"]),
        "auto: seconds": ", ".join(f"{seconds:.0f}" for seconds in auto["seconds"]),
        "times sooner": last["seconds"] / level["seconds"],
        "paper: y0": paper["error"].iloc[-1],
    }


def plot(tables: list[pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(2.6 * len(tables) + 0.6, 3.3), layout="constrained")
    axes = figure.subplots(1, len(tables), sharex=True, sharey=True, squeeze=False)[0]
    for ax, points in zip(axes, tables, strict=True):
        for method, style in STYLES.items():
            curve = points[points["method"] == method]
            ax.loglog(curve["seconds"], curve["error"], label=method, **style)  # type: ignore[arg-type]
        ax.set(title=points["problem"].iloc[0], xlabel="seconds")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of $Y_0$")
    handles = axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(only: list[str]) -> None:
    if unknown := set(only) - set(deep_bsde.SETTINGS):
        sys.exit(f"No comparison for {', '.join(sorted(unknown))}.")
    budget = budget_seconds()
    tables = [curves(name) for name in only or deep_bsde.SETTINGS]
    notes = f"One budget: {budget:.0f} s.", f"The efforts of auto: {EFFORTS}."
    measure.report("comparison", pd.DataFrame(map(summarize, tables)), *notes)
    pd.concat(tables).to_csv(measure.RESULTS / "comparison.csv", index=False)
    plot(tables).savefig(measure.RESULTS / "comparison.png", dpi=150)


if __name__ == "__main__":
    main(sys.argv[1:])
