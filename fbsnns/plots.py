"""Pictures of a solution, each on a matplotlib axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fbsnns.backend import files

BLUE, ORANGE = "#0072B2", "#D55E00"
_MOST_STATES, _MOST_CONTROLS, _MOST_ROWS = 12, 6, 6  # In the picture of a rollout.


def axis(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Only here, for it picks a backend and keeps the figure.

    return plt.subplots(layout="constrained")[1]


@contextmanager
def saved(path: Path) -> Iterator[Axes]:
    figure = Figure(layout="constrained")
    yield figure.subplots()
    with files.atomic(path) as partial:
        figure.savefig(partial, dpi=120)


def paths(ax: Axes, t: np.ndarray, learned: np.ndarray, exact: np.ndarray | None) -> Axes:
    ax.plot(t, learned.T, color=BLUE)[0].set_label("learned")
    if exact is not None:
        ax.plot(t, exact.T, "--", color=ORANGE)[0].set_label("exact")
    ax.set(xlabel="$t$", ylabel="$Y_t = u(t, X_t)$")
    ax.legend()
    return ax


def state_label(names: tuple[str, ...], index: int) -> str:
    """A user's name stays text, though it may hold the dollars that start a formula."""
    return names[index].replace("$", r"\$") if names else f"$x_{{{index + 1}}}$"


def section(ax: Axes, x: np.ndarray, u: np.ndarray, du: np.ndarray, label: str, t: float) -> Axes:
    ax.plot(x, u, color=BLUE)
    ax.set(xlabel=label, title=f"$t = {t:g}$, other states at their start")
    ax.set_ylabel("$u$", color=BLUE)
    twin = ax.twinx()
    twin.plot(x, du, "--", color=ORANGE)
    twin.set_ylabel(rf"$\partial u / \partial$ {label} (dashed)", color=ORANGE)
    return ax


def exercise(
    ax: Axes, t: np.ndarray, x: np.ndarray, stops: np.ndarray, label: str, anytime: bool
) -> Axes:
    """`stops` is (times, points)."""
    size = 6
    if anytime:
        size = 3
        ax.contourf(t, x, stops.T.astype(float), [0.5, 1.5], colors=[BLUE], alpha=0.3)
    else:
        ax.plot(np.tile(t, (len(x), 1)), np.where(stops, x, np.nan).T, color=BLUE, alpha=0.3)
    when, where = np.nonzero(stops[:, 1:] != stops[:, :-1])
    edge = (x[where] + x[where + 1]) / 2
    ax.plot(t[when], edge, ".", color=BLUE, markersize=size, label="exercise boundary")
    ax.set(xlabel="$t$", ylabel=label, ylim=(x.min(), x.max()))
    ax.set_title("The holder stops where it is shaded")
    ax.legend()
    return ax


def rollout(
    t: np.ndarray, states: np.ndarray, controls: np.ndarray, names: tuple[str, ...]
) -> np.ndarray:
    """From (paths, times, d) and (paths, times, m). Returns the axes, the states' first."""
    import matplotlib.pyplot as plt

    shown = min(states.shape[2], _MOST_STATES), min(controls.shape[2], _MOST_CONTROLS)
    curves = [(states[..., i], state_label(names, i), BLUE) for i in range(shown[0])]
    curves += [(controls[..., i], f"$a_{{{i + 1}}}$", ORANGE) for i in range(shown[1])]
    columns = -(-len(curves) // _MOST_ROWS)
    rows = -(-len(curves) // columns)
    figure = plt.figure(figsize=(2 + 4 * columns, 1 + 1.5 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(curves))]
    for ax, (values, label, colour) in zip(axes, curves, strict=True):
        ax.plot(t, values.T, color=colour, alpha=0.6, linewidth=1)
        ax.set(ylabel=label)
    for ax in axes[-columns:]:
        ax.set(xlabel="$t$")
    return np.array(axes)


def history(ax: Axes, table: pd.DataFrame) -> Axes:
    ax.plot(table["step"], table["loss"], color=BLUE)
    if (table["loss"] > 0).any():
        ax.set_yscale("log")
    ax.set_xlabel("step")
    ax.set_ylabel("loss", color=BLUE)
    twin = ax.twinx()
    twin.plot(table["step"], table["y0"], "--", color=ORANGE)
    twin.set_ylabel("$Y_0$ (dashed)", color=ORANGE)
    return ax


def errors(ax: Axes, table: pd.DataFrame) -> Axes:
    ax.plot(table["t"], table["mean"], color=BLUE, label="mean")
    ax.plot(table["t"], table["mean_plus_2std"], "--", color=ORANGE, label="mean + 2 deviations")
    ax.set(xlabel="$t$", ylabel="relative error")
    ax.set_ylim(bottom=0)
    ax.ticklabel_format(axis="y", scilimits=(-2, 2))
    ax.legend()
    return ax
