"""The reference for dated contracts on one lognormal price: a convolution from date to date."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import signal

# From a date, prices just before it, and the value just after it at any prices, to their value.
Rule = Callable[[float, np.ndarray, Callable[[np.ndarray], np.ndarray]], np.ndarray]
_CELLS, _REACH = 2**15, 8.5  # To each side of the anchor; and how far they go, in deviations at T.
_ROUGH, _PARTS = 64, 1024  # The cells that may hold a step, and the points that average each.
_SAME = 1e-6  # Of the horizon. Times in float32 must still be their dates.


def dated_price(
    payoff: Callable[[np.ndarray], np.ndarray],
    rule: Rule,
    dates: np.ndarray,
    anchor: float,
    rate: float,
    growth: float,
    sigma: float,
    horizon: float,
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """u(t, x) from before each date's rule. The cells are centred on the `anchor`."""
    cell = _REACH * sigma * horizon**0.5 / _CELLS
    prices = anchor * np.exp(cell * (np.arange(-_CELLS, _CELLS) + 0.5))
    nodes = np.unique([*dates, horizon])

    def in_cells(u: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A cell's middle would move a step by up to half a cell, so those cells are averaged."""
        values = np.array(u(prices), float)
        rough = 1 + np.argpartition(-np.abs(np.diff(values, 2)), _ROUGH)[:_ROUGH]
        inside = np.outer(prices[rough], np.exp(cell * ((np.arange(_PARTS) + 0.5) / _PARTS - 0.5)))
        values[rough] = u(inside.ravel()).reshape(inside.shape).mean(1)
        return values

    def earlier(
        u: Callable[[np.ndarray], np.ndarray], span: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        mean, deviation = (growth - sigma**2 / 2) * span, sigma * span**0.5
        count = int((abs(mean) + _REACH * deviation) / cell) + 1
        weights = np.exp(-(((cell * np.arange(-count, count + 1) + mean) / deviation) ** 2) / 2)
        padded = np.pad(in_cells(u), count, "edge")
        table = np.exp(-rate * span) * signal.fftconvolve(padded, weights / weights.sum(), "valid")
        return lambda s: np.interp(s, prices, table)

    def at_node(i: int, after: Callable[[np.ndarray], np.ndarray], s: np.ndarray) -> np.ndarray:
        return rule(nodes[i], s, after) if nodes[i] in dates else after(s)

    @functools.cache
    def afters() -> list[Callable[[np.ndarray], np.ndarray]]:
        found = [payoff]
        for i in range(len(nodes) - 1, 0, -1):
            before = functools.partial(at_node, i, found[0])
            found.insert(0, earlier(before, nodes[i] - nodes[i - 1]))
        return found

    def price(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        s = np.ravel(x)
        t, values = np.broadcast_to(np.ravel(t), s.shape), np.empty(s.shape)
        for time in np.unique(t):
            i = int(np.searchsorted(nodes, time - _SAME * horizon))
            before = functools.partial(at_node, i, afters()[i])
            span = nodes[i] - time
            value = earlier(before, span) if span > _SAME * horizon else before
            values[t == time] = value(s[t == time])
        return values

    return price
