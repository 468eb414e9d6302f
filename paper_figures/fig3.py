"""Figure 3: learned and exact Y of hjb on one fresh path."""

import pandas as pd
from matplotlib.axes import Axes

import fbsnns
from paper_figures import style


def draw(solution: fbsnns.Solution, ax: Axes) -> pd.DataFrame:
    return style.draw_paths(ax, *style.fresh_paths(solution, 1))


if __name__ == "__main__":
    style.main("fig3", "Hamilton–Jacobi–Bellman", draw)
