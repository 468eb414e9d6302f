"""Figure 4: the relative error of hjb on figure 3's path."""

import pandas as pd
from matplotlib.axes import Axes

import fbsnns
from paper_figures import style


def draw(solution: fbsnns.Solution, ax: Axes) -> pd.DataFrame:
    t, learned, exact = style.fresh_paths(solution, 1)
    error = abs(learned[0] / exact[0] - 1)
    ax.plot(t, error, color=style.BLUE)
    ax.set(ylabel="relative error on one path", ylim=(0, None))
    return pd.DataFrame({"t": t, "relative_error": error})


if __name__ == "__main__":
    style.main("fig4", "Hamilton–Jacobi–Bellman", draw)
