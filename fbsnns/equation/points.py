"""The points at which a user asks for u: t, x and a family's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fbsnns.backend import validation
from fbsnns.backend.labels import by_label
from fbsnns.equation.names import state_labels
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.times import within_horizon


def unlabelled(
    t: Any, x: Any, parameters: Mapping[str, Any], names: Sequence[str], states: int
) -> tuple[Any, Any, dict[str, Any]]:
    """With the columns of x in the order of the states, and all rows in the order of the first."""
    if states == 1 and isinstance(x, pd.Series):
        x = x.to_frame(0)  # Its labels are those of the points.
    tables = [x] if isinstance(x, pd.DataFrame) else []
    tables += [v for v in (t, *parameters.values()) if isinstance(v, pd.Series | pd.DataFrame)]
    rows = next((table.index for table in tables if len(table) > 1), None)

    def column(name: str, value: Any) -> Any:
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        several = isinstance(value, pd.Series) and len(value) > 1
        return by_label(name, value, rows if several else None)

    x = by_label("x", x, state_labels(names, states))
    return column("t", t), x, {name: column(name, value) for name, value in parameters.items()}


def checked_points(
    t: Any,
    x: Any,
    parameters: Mapping[str, Any],
    names: Sequence[str],
    dim: int,
    horizon: float,
    family: Parameters,
) -> tuple[np.ndarray, np.ndarray]:
    """t (n, 1), and x (n, d) with the parameters after it. An infinite `horizon` ignores t."""
    t, x, parameters = unlabelled(t, x, parameters, names, dim)
    t = np.zeros(np.shape(t)) if horizon == np.inf else validation.array("t", t)
    x = validation.array("x", x)
    if x.ndim < 2 and (dim == 1 or x.size == dim):
        x = x.reshape(-1, dim)
    if x.ndim != 2 or x.shape[1] != dim:
        raise ValueError(f"x must have shape (n, {dim}) or ({dim},), got {x.shape}.")
    if t.shape[1:] not in ((), (1,)) or (t.size != len(x) and 1 not in (t.size, len(x))):
        raise ValueError(
            f"t must be a number or have shape ({len(x)},) or ({len(x)}, 1), got {t.shape}."
        )
    late = ~within_horizon(t, horizon)
    if late.any():
        raise ValueError(f"t must lie in [0, {horizon}], got {t[late][0]}.")
    x = family.beside(x, parameters, t.size)
    return np.broadcast_to(t.reshape(-1, 1), (len(x), 1)).clip(0, horizon), x
