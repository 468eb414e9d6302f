"""Y0's error by step under the paper's recipe, from finished run folders, with thinned tables."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fbsnns
from benchmarks import cases

ROWS = 1000


def thinned(history: pd.DataFrame, rows: int = ROWS) -> pd.DataFrame:
    """Evenly spaced rows, the last among them."""
    stride = -(-len(history) // rows)
    return history.iloc[(len(history) - 1) % stride :: stride]


def draw(ax: Axes, table: pd.DataFrame, stages: list[tuple[int, float]]) -> None:
    ax.semilogy(table["step"], table["y0_relative_error"], color="#0072B2", linewidth=0.6)
    edges, top = np.cumsum([0, *(steps for steps, _ in stages)]), ax.get_xaxis_transform()
    for start, end, (_, rate) in zip(edges, edges[1:], stages, strict=False):
        ax.axvline(end, color="0.6", linewidth=0.8)
        label = f"rate {rate:.0e}".replace("e-0", "e-")
        ax.text((start + end) / 2, 0.97, label, transform=top, ha="center", va="top")
    ax.set_ylim(top=10 * table["y0_relative_error"].max())  # Room for the rates above the curve.
    ax.set(xlim=(0, edges[-1]), ylabel="relative error of $Y_0$")


def main(folders: list[Path], out: Path) -> None:
    solutions = [fbsnns.load(folder) for folder in folders]
    for folder, solution in zip(folders, solutions, strict=True):
        problem = solution.model.problem
        if solution.model.recipe.name != "paper" or not (problem and problem.origin):
            sys.exit(f'{folder} is not a run of recipe="paper" on a problem of the catalogue.')
    out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(7.5, 2.3 * len(folders) + 0.4), layout="constrained")
    axes = figure.subplots(len(folders), squeeze=False).ravel()
    for ax, solution in zip(axes, solutions, strict=True):
        problem, table = solution.model.problem, thinned(solution.history)
        assert problem and problem.origin
        name = problem.origin["name"]
        table = table.assign(y0_relative_error=abs(table["y0"] / cases.true_y0(name, problem) - 1))
        table.to_csv(out / f"{name}-history.csv", index=False, float_format="%.7g")
        draw(ax, table, solution.model.recipe.stages)
        ax.set_title(name)
    axes[-1].set_xlabel("step")
    figure.savefig(out / "history.png", dpi=150)


if __name__ == "__main__":
    main([Path(folder) for folder in sys.argv[1:-1]], Path(sys.argv[-1]))
