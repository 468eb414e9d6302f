"""The reference for dated contracts on one lognormal price: a convolution from date to date."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import signal

# From a date, prices just before it, and the value just after it at any prices, to their value.
Rule = Callable[[float, np.ndarray, Callable[[np.ndarray], np.ndarray]], np.ndarray]
_CELLS, _REACH = 2**15, 8.5  # To each side of the anchor; and how far they go, in deviations at T.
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
    """u(t, x) from before each date's rule. The `anchor` is between two cells, so u may jump."""
    cell = _REACH * sigma * horizon**0.5 / _CELLS
    prices = anchor * np.exp(cell * (np.arange(-_CELLS, _CELLS) + 0.5))
    nodes = np.unique([*dates, horizon])

    def earlier(values: np.ndarray, span: float) -> Callable[[np.ndarray], np.ndarray]:
        mean, deviation = (growth - sigma**2 / 2) * span, sigma * span**0.5
        count = int((abs(mean) + _REACH * deviation) / cell) + 1
        weights = np.exp(-(((cell * np.arange(-count, count + 1) + mean) / deviation) ** 2) / 2)
        padded = np.pad(values, count, "edge")
        table = np.exp(-rate * span) * signal.fftconvolve(padded, weights / weights.sum(), "valid")
        return lambda s: np.interp(s, prices, table)

    def at_node(i: int, after: Callable[[np.ndarray], np.ndarray], s: np.ndarray) -> np.ndarray:
        return rule(nodes[i], s, after) if nodes[i] in dates else after(s)

    @functools.cache
    def afters() -> list[Callable[[np.ndarray], np.ndarray]]:
        found = [payoff]
        for i in range(len(nodes) - 1, 0, -1):
            found.insert(0, earlier(at_node(i, found[0], prices), nodes[i] - nodes[i - 1]))
        return found

    def price(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        s = np.ravel(x)
        t, values = np.broadcast_to(np.ravel(t), s.shape), np.empty(s.shape)
        for time in np.unique(t):
            i = int(np.searchsorted(nodes, time - _SAME * horizon))
            before = functools.partial(at_node, i, afters()[i])
            span = nodes[i] - time
            value = earlier(before(prices), span) if span > _SAME * horizon else before
            values[t == time] = value(s[t == time])
        return values

    return price
