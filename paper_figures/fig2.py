"""Figure 2: the relative error of bsb on 100 fresh paths, figure 1's five among them."""

import pandas as pd
from matplotlib.axes import Axes

import fbsnns
from paper_figures import style


def draw(solution: fbsnns.Solution, ax: Axes) -> pd.DataFrame:
    table = solution.errors(100)
    ax.plot(table["t"], table["mean"], color=style.BLUE, label="mean")
    label = "mean + two standard deviations"
    ax.plot(table["t"], table["mean_plus_2std"], "--", color=style.ORANGE, label=label)
    ax.set(ylabel="relative error on 100 paths", ylim=(0, None))
    return table


if __name__ == "__main__":
    style.main("fig2", "Black–Scholes–Barenblatt", draw)
