"""The README's three small pictures, each from the run folder of one catalogue problem."""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fbsnns
from paper_figures.style import BLUE, LOOK, ORANGE


def value_on_paths(solution: fbsnns.Solution, ax: Axes) -> None:
    """A note's value falls by each coupon that it pays, and its path stops when it is called."""
    along = solution.paths(20, 100)
    ax.plot(along.t, np.where(along.alive, along.y, np.nan).T, color=BLUE, linewidth=0.8)
    path, step = np.nonzero(along.alive[:, :-1] & ~along.alive[:, 1:])
    ax.plot(along.t[step], along.y[path, step], "o", color=ORANGE, markersize=4, label="called")
    ax.set(xlabel="$t$", ylabel="value")
    ax.legend(loc="lower left")


def phase_portrait(solution: fbsnns.Solution, ax: Axes) -> None:
    angle, speed = solution.paths(12, 200).x.T
    ax.plot(angle, speed, color=BLUE, linewidth=0.8)
    ax.plot(0, 0, "ks", markersize=4, label="hanging")
    ax.plot(np.pi, 0, "o", color=ORANGE, markersize=4, label="upright")
    ax.set(xlabel="angle", ylabel="speed")
    ax.legend(loc="lower right")


def section(solution: fbsnns.Solution, ax: Axes) -> None:
    problem = solution.model.problem
    assert problem and problem.exact
    x = np.tile(problem.x0, (101, 1))
    x[:, 0] = np.linspace(-1, 1, len(x))
    ax.plot(x[:, 0], solution.value(0, x), color=BLUE, linewidth=1.8, label="learned")
    ax.plot(x[:, 0], problem.exact(0 * x[:, :1], x), color=ORANGE, dashes=(3, 3), label="exact")
    ax.set(xlabel="$x_1$", ylabel="probability")
    ax.legend(loc="upper left")


PICTURES: dict[str, Callable[[fbsnns.Solution, Axes], None]] = {
    "phoenix": value_on_paths,
    "pendulum": phase_portrait,
    "committor": section,
}


def figure(solution: fbsnns.Solution, name: str) -> Figure:
    picture = Figure(figsize=(3.4, 2.5), layout="constrained")
    ax = picture.subplots()
    PICTURES[name](solution, ax)
    ax.set_title("" if solution.converged else "not converged")
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, help="the folder that holds the three run folders")
    parser.add_argument("out", type=Path, help="the folder for the pictures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(LOOK):  # type: ignore[arg-type]
        for name in PICTURES:
            picture = figure(fbsnns.load(options.runs / name), name)
            picture.savefig(options.out / f"gallery-{name}.png", dpi=150)


if __name__ == "__main__":
    main()
