"""Figure 5: learned Y of allen-cahn on five fresh paths."""

import pandas as pd
from matplotlib.axes import Axes

import fbsnns
from paper_figures import style


def draw(solution: fbsnns.Solution, ax: Axes) -> pd.DataFrame:
    t, learned, exact = style.fresh_paths(solution, 5, steps=15)
    ax.plot(t, learned.T, color=style.BLUE)[0].set_label("learned $u(t, X_t)$")
    values = f"learned $Y_0$ = {solution.y0:.7f}\nreference = {exact[0, 0]:.7f}\npaper: 0.30879"
    ax.text(0.02, 0.03, values, transform=ax.transAxes, fontsize=9)
    return style.mark_ends(ax, t, learned, exact, exact[0, 0])


if __name__ == "__main__":
    style.main("fig5", "Allen–Cahn", draw)
