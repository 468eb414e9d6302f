"""The tables whose rows sum up several cases. Each function takes their records."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.report import Rows, cell

Row = dict[str, Any]
_COVERAGE = 0.95  # What the bounds promise.
_MOVED = 0.05  # An allowance acts on a run if a bound is this share narrower or wider without it.
_STYLES = {
    "auto": {"color": "#0072B2", "marker": "o"},
    "paper": {"color": "#009E73"},
    "Deep BSDE": {"color": "#D55E00"},
    "Deep 2BSDE": {"color": "#CC79A7"},
}


def _share(truths: pd.Series) -> str:
    return f"{truths.sum()} of {len(truths)}"


def by_draws(groups: Mapping[str, range]) -> Rows:
    """For each group of draws, how many converged, and the worst errors of those in bounds."""

    def row(name: str, runs: pd.DataFrame) -> Row:
        sound = runs[runs["converged"]]
        return {
            "Draws": name,
            "Converged": _share(runs["converged"]),
            "At full effort": _share(runs["converged"][runs["effort"] == 1]),
            "Y0: worst, in bounds": f"{sound['y0 bounds off'].max():.2f}",
            "Du": f"{sound['z0 bounds off'].max():.2f}",
        }

    def rows(runs: pd.DataFrame) -> list[Row]:
        parts = {name: runs[runs["number"].isin(numbers)] for name, numbers in groups.items()}
        return [row(name, part) for name, part in (parts | {"all": runs}).items() if len(part)]

    return rows


def _in_bounds(runs: pd.DataFrame) -> dict[str, pd.Series]:
    """The errors of the converged runs, each over its bound."""
    names = {"y0": "Y0", "z0": "Du", "sensitivities": "Sensitivities"}
    names |= {"end": "u and Du at an end of a range", "l2": "u in L2", "z l2": "σ'Du in L2"}
    return {
        name: runs[f"{key} bounds off"][runs["converged"]].dropna()
        for key, name in names.items()
        if f"{key} bounds off" in runs
    }


def coverage(runs: pd.DataFrame) -> list[Row]:
    return [
        {
            "In the converged runs": name,
            "Covered": _share(off <= 1),
            "Worst, in bounds": f"{off.max():.2f}",
            "Median of bound over error": 1 / off.median(),
        }
        for name, off in _in_bounds(runs).items()
    ]


def too_few_covered(runs: pd.DataFrame) -> list[str]:
    return [
        f"{name}: the bound held in {_share(off <= 1)} converged runs, below {_COVERAGE:.0%}."
        for name, off in _in_bounds(runs).items()
        if (off <= 1).mean() < _COVERAGE
    ]


def allowances(records: pd.DataFrame) -> list[Row]:
    runs = pd.DataFrame(list(records["without"].sum()), columns=["without", "y0", "z0", "moved"])
    return [
        {
            "Without": name,
            "Runs that it acts on": _share(part["moved"] > _MOVED),
            "Runs outside a bound": (part[["y0", "z0"]].max(axis=1) > 1).sum(),
            "Y0: worst, in bounds": part["y0"].max(),
            "Du": part["z0"].max(),
        }
        for name, part in runs.groupby("without", sort=False)
    ]


def ablation(runs: pd.DataFrame) -> list[Row]:
    errors = runs.groupby(["without", "problem"], sort=False)["l2"].last()
    return [
        {"Without": without}
        | {f"`{name}`": errors.get((without, name)) for name in runs["problem"].unique()}
        for without in runs["without"].unique()
    ]


def against_a_commit(groups: Mapping[str, list[str]]) -> Rows:
    """Geometric means over the seeds, for each case and then for each group of them."""
    ratios = {"Sooner by": "seconds", "L2": "l2", "Bound": "bound"}
    pairs = {"Seconds: the start": "first seconds", "The steps": "steps seconds"}
    pairs |= {"The check": "check seconds", "GB": "gb"}

    def row(name: str, runs: pd.DataFrame) -> Row:
        figures = np.log(runs.reindex(columns=[*ratios.values(), *pairs.values()]).astype(float))
        earlier = runs["digest"] == runs.sort_values("committed", kind="stable")["digest"].iloc[0]
        before, now = (np.exp(figures[side].mean()) for side in (earlier, ~earlier))
        found = {header: now[key] / before[key] for header, key in ratios.items()}
        found["Sooner by"] **= -1
        both = {h: f"{cell(before[k], k)}, {cell(now[k], k)}" for h, k in pairs.items()}
        return {"Problem": name, **found, **both}

    def rows(runs: pd.DataFrame) -> list[Row]:
        parts = {f"`{label}`": part for label, part in runs.groupby("case", sort=False)}
        parts |= {name: runs[runs["case"].isin(labels)] for name, labels in groups.items()}
        return [row(name, part) for name, part in parts.items() if len(part)]

    return rows


def beside_monte_carlo(runs: pd.DataFrame) -> list[Row]:
    return [
        {"Problem": f"`{run['case']}`", **row} for _, run in runs.iterrows() for row in run["rows"]
    ]


def _curves(runs: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
    """For each problem and method, pairs of the seconds and the error of Y0."""
    curves: dict[str, dict[str, np.ndarray]] = {}
    for name, own in runs.groupby(runs["case"].str.split().str[0], sort=False):
        solves, others = own[own["curve"].isna()], own[own["curve"].notna()]
        curves[name] = {run["method"]: np.array(run["curve"]) for _, run in others.iterrows()}
        curves[name]["auto"] = solves[["seconds", "y0"]].to_numpy()
    return curves


def comparison(authors: Mapping[str, str]) -> Rows:
    """Each rival's end, and the shortest solve from which on `auto` is as accurate."""

    def row(name: str, curves: dict[str, np.ndarray]) -> Row:
        (rival,), (times, errors) = set(curves) - {"auto", "paper"}, curves["auto"].T
        seconds, error = curves[rival][-1]
        level = times[np.maximum.accumulate(errors[::-1])[::-1] <= error].min(initial=np.inf)
        return {
            "Problem": f"`{name}`",
            "Method": rival,
            "Its Y0": error,
            "Its seconds": seconds,
            "`auto`: Y0": ", ".join(map(cell, errors)),
            "Seconds": ", ".join(map(cell, times)),
            "Times sooner": seconds / level,
            "With its authors' code: Y0": authors.get(name),
        }

    return lambda runs: [row(name, curves) for name, curves in _curves(runs).items()]


def draw_comparison(runs: pd.DataFrame, folder: Path) -> None:
    tables = _curves(runs)
    columns, rows = min(len(tables), 4), -(-len(tables) // 4)
    figure = Figure(figsize=(2.6 * columns + 0.6, 2.8 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in axes[len(tables) :]:
        ax.remove()
    for ax, (name, curves) in zip(axes, tables.items(), strict=False):
        for method, style in _STYLES.items():
            ax.loglog(*curves.get(method, np.zeros((0, 2))).T, label=method, **style)  # type: ignore[arg-type]
        ax.set(title=name, xlabel="seconds")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of $Y_0$")
    handles = axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(folder / "comparison.png", dpi=150)
