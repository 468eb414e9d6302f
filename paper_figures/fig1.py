"""Figure 1: learned and exact Y of bsb on five fresh paths."""

import pandas as pd
from matplotlib.axes import Axes

import fbsnns
from paper_figures import style


def draw(solution: fbsnns.Solution, ax: Axes) -> pd.DataFrame:
    return style.draw_paths(ax, *style.fresh_paths(solution, 5))


if __name__ == "__main__":
    style.main("fig1", "Black–Scholes–Barenblatt", draw)
