"""The sums along paths where the holder or the issuer may stop, and their dual bound.

For any martingale M that starts at 0, no rule earns more than the mean of the best that a path
offers, less M (Rogers, 2002; Haugh and Kogan, 2004). Each of the check's two sums is the reward
less such a martingale. So a path that the rule has stopped goes on, to find that best offer.
"""

from typing import NamedTuple

import numpy as np


class Offers(NamedTuple):
    """Chances to stop, with one entry for each along the first axis, in the order of time."""

    step: np.ndarray
    side: np.ndarray  # 1 if the holder chooses, who maximises, and -1 if the issuer does.
    offered: np.ndarray  # (offers, rows)
    taken: np.ndarray  # (offers, rows): whether the learned rule stops.
    sums: np.ndarray  # (offers, rows, 2): the two sums of a path that stops there.


def stopped(parts: list[Offers], whole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums (rows, 2) under the learned rules, their duality gaps, and the step of the stop.

    `whole` are the sums of a path that nobody stops. A gap is what each side's best reply to the
    other's rule gains over its own rule.
    """
    always, rows = np.ones((1, len(whole)), bool), np.arange(len(whole))
    end = Offers(np.array([np.inf]), np.zeros(1), always, always, whole[None])
    offers = Offers(*map(np.concatenate, zip(*parts, end, strict=True)))
    order = np.argsort(offers.step, kind="stable")
    step, side, offered, taken, sums = (field[order] for field in offers)
    stop = (offered & taken).argmax(0)
    followed, gaps = sums[stop, rows], np.zeros_like(whole)
    for own in np.unique(side[side != 0]):
        others = (side != own)[:, None]
        forestalled = (offered & taken & others).argmax(0)
        index = np.arange(len(step))[:, None]
        open_ = offered & ~others & (index < forestalled) | (index == forestalled)
        gaps += np.where(open_[..., None], own * sums, -np.inf).max(0) - own * followed
    return followed, gaps, step[stop]
