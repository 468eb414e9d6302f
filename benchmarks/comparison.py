"""The error of Y0 against time, for both recipes and the two earlier methods, on their problems."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from matplotlib.figure import Figure

import fbsnns
from benchmarks import deep_2bsde, deep_bsde, measure, paper_recipe
from benchmarks.budget import budget_seconds

EFFORTS = (0.001, 0.02, 0.5)
PAPER_STEPS = 200
STYLES = {
    "auto": {"color": "#0072B2", "marker": "o"},
    "paper": {"color": "#009E73"},
    "Deep BSDE": {"color": "#D55E00"},
    "Deep 2BSDE": {"color": "#CC79A7"},
}
RIVALS = dict.fromkeys(deep_bsde.SETTINGS, "Deep BSDE") | dict.fromkeys(
    deep_2bsde.SETTINGS, "Deep 2BSDE"
)


def rival(name: str, method: str) -> list[tuple[float, float]]:
    """(seconds, error of Y0) in the course of one training."""
    problem = (
        deep_2bsde.PROBLEMS[name]() if name in deep_2bsde.PROBLEMS else fbsnns.problems.get(name)
    )
    if method == "paper":
        curve = paper_recipe.train(problem, PAPER_STEPS)
    elif name in deep_2bsde.SETTINGS:
        curve = deep_2bsde.train(problem, deep_2bsde.SETTINGS[name])
    else:
        curve = deep_bsde.train(problem, deep_bsde.SETTINGS[name])
    truth = measure.true_y0(name, problem)
    return [(seconds, abs(y0 / truth - 1)) for seconds, y0 in curve]


def curves(name: str) -> pd.DataFrame:
    """Each run has a new process. Each point of "auto" is a whole solve, with its check."""
    solves = [measure.in_new_process(name, {}, effort=effort) for effort in EFFORTS]
    points = {"auto": [(run["seconds"], run["y0"]) for run in solves]}
    for method in ["paper"] * (name in deep_bsde.SETTINGS) + [RIVALS[name]]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            points[method] = pool.submit(rival, name, method).result()
    rows = [(name, method, *point) for method, curve in points.items() for point in curve]
    return pd.DataFrame(rows, columns=["problem", "method", "seconds", "error"])


def summarize(points: pd.DataFrame) -> dict[str, object]:
    """The shortest solve from which on "auto" is as accurate as its rival ends up."""
    methods = "auto", "paper", RIVALS[points["problem"].iloc[0]]
    auto, paper, deep = (points[points["method"] == method] for method in methods)
    last = deep.iloc[-1]
    level = auto[auto["error"][::-1].cummax()[::-1] <= last["error"]].min(numeric_only=True)
    return {
        "problem": last["problem"],
        "rival": last["method"],
        "y0": last["error"],
        "seconds": round(last["seconds"]),
        "auto: y0": ", ".join(f"{error:.1e}" for error in auto["error"]),
        "auto: seconds": ", ".join(f"{seconds:.0f}" for seconds in auto["seconds"]),
        "times sooner": last["seconds"] / level["seconds"],
        "paper: y0": paper["error"].iloc[-1] if len(paper) else float("nan"),
    }


def plot(tables: list[pd.DataFrame]) -> Figure:
    columns, rows = min(len(tables), 4), -(-len(tables) // 4)
    figure = Figure(figsize=(2.6 * columns + 0.6, 2.8 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in axes[len(tables) :]:
        ax.remove()
    for ax, points in zip(axes, tables, strict=False):
        for method, style in STYLES.items():
            curve = points[points["method"] == method]
            ax.loglog(curve["seconds"], curve["error"], label=method, **style)  # type: ignore[arg-type]
        ax.set(title=points["problem"].iloc[0], xlabel="seconds")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of $Y_0$")
    handles = axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(only: list[str]) -> None:
    if unknown := set(only) - set(RIVALS):
        sys.exit(f"No comparison for {', '.join(sorted(unknown))}.")
    budget = budget_seconds()
    tables = [curves(name) for name in only or RIVALS]
    notes = f"One budget: {budget:.0f} s.", f"The efforts of auto: {EFFORTS}."
    measure.report("comparison", pd.DataFrame(map(summarize, tables)), *notes)
    pd.concat(tables).to_csv(measure.RESULTS / "comparison.csv", index=False)
    plot(tables).savefig(measure.RESULTS / "comparison.png", dpi=150)


if __name__ == "__main__":
    main(sys.argv[1:])
