"""What the five figures share: their arguments, their look and their files."""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fbsnns

BLUE, ORANGE = "#0072B2", "#D55E00"
LOOK = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-2, 4),
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def fresh_paths(
    solution: fbsnns.Solution, paths: int, steps: int = 50
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, and the learned and exact Y. Fewer paths are the first of more."""
    along, problem = solution.paths(paths, steps), solution.model.problem
    assert problem and problem.exact
    return along.t, along.y, np.array([problem.exact(along.t[:, None], x) for x in along.x])


def draw_paths(ax: Axes, t: np.ndarray, learned: np.ndarray, exact: np.ndarray) -> pd.DataFrame:
    ax.plot(t, learned.T, color=BLUE, linewidth=1.8)[0].set_label("learned $u(t, X_t)$")
    ax.plot(t, exact.T, color=ORANGE, dashes=(3, 3))[0].set_label("exact $u(t, X_t)$")
    return mark_ends(ax, t, learned, exact, exact[0, 0])


def mark_ends(
    ax: Axes, t: np.ndarray, learned: np.ndarray, exact: np.ndarray, y0: float
) -> pd.DataFrame:
    """Mark Y0 and the payoffs, and return the paths as a table."""
    ax.plot(0, y0, "ks", markersize=5, label="$Y_0 = u(0, X_0)$")
    ax.plot(np.full(len(exact), t[-1]), exact[:, -1], "ko", markersize=4, label="$Y_T = g(X_T)$")
    ax.set_ylabel("$Y_t$")
    paths = np.repeat(np.arange(1, len(learned) + 1), len(t))
    columns = {"t": np.tile(t, len(learned)), "learned": learned.ravel(), "exact": exact.ravel()}
    return pd.DataFrame({"path": paths, **columns})


def main(name: str, equation: str, draw: Callable[[fbsnns.Solution, Axes], pd.DataFrame]) -> None:
    parser = argparse.ArgumentParser(description=f"Draw {name} as PNG, PDF and CSV.")
    parser.add_argument("run", type=Path, help="a finished run folder")
    parser.add_argument("out", type=Path, help="the folder for the figure")
    options = parser.parse_args()
    save(fbsnns.load(options.run), options.out / name, equation, draw)


def save(
    solution: fbsnns.Solution,
    stem: Path,
    equation: str,
    draw: Callable[[fbsnns.Solution, Axes], pd.DataFrame],
) -> None:
    model = solution.model
    assert model.problem
    note = f"recipe “{model.recipe.name}”, {model.recipe.steps:,} steps, seed {model.seed}"
    note += "" if solution.converged else ", not converged"
    stem.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(LOOK):  # type: ignore[arg-type]
        figure = Figure(figsize=(6.4, 4.0), layout="constrained")
        ax = figure.subplots()
        table = draw(solution, ax)
        ax.set(xlabel="$t$", title=f"{equation}, $d = {model.problem.dim}$\n{note}")
        if handles := ax.get_legend_handles_labels()[0]:
            figure.legend(loc="outside lower center", ncols=len(handles), columnspacing=1.4)
        for suffix in (".png", ".pdf", ".csv"):
            partial = stem.with_name(f".partial-{stem.name}{suffix}")
            if suffix == ".csv":
                table.to_csv(partial, index=False)
            else:
                figure.savefig(partial, dpi=200)
            partial.replace(stem.with_suffix(suffix))
