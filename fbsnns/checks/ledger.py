"""The check's paths where they can jump, leave the domain, or be stopped.

A path carries its chance of being alive, instead of dying, which keeps its sums smooth in the
start. Rare jumps are made more frequent, and that weight corrects for it too. A stopped path
goes on, for the dual bound needs the best time at which it could have stopped.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import dot
from fbsnns.checks.walker import WATCHED, Extras, Step, Tally, Walk, Walker
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths import events
from fbsnns.paths.marks import Bank
from fbsnns.paths.noise import Noise
from fbsnns.paths.terrain import terrain

_PICKS = 8  # Marks in each of a point's two estimates of the jumps' term.
_GOLDEN = (5**0.5 - 1) / 2


class Account(NamedTuple):
    """Columns beside those of a `Tally`. The sums are those of the time at which it stopped."""

    alive: Any
    stopped: Any
    earned: Any
    hedge: Any
    residual: Any
    other_residual: Any
    best: Any  # Of the hedged sums at all times so far at which it could have stopped.
    best_residual: Any


class Ledger(Walker):
    columns = Walker.columns + len(Account._fields)

    def __init__(self, equation: Equation, u: Ansatz, with_residuals: bool, xla: bool) -> None:
        super().__init__(equation, u, with_residuals, xla)
        self.bank: Bank | None = terrain(equation).bank
        self.right = u.contract.terms.right if u.contract else None
        self._value = compilation.as_graph(self.value)
        self._waiting = compilation.as_graph(self.field)

    def _step(self, *tensors: tf.Tensor, bare: bool = False) -> list[tf.Tensor]:
        (t, step, last_step), move, pair = self._move(*tensors[:6])
        equation, node, x = self.equation, move.node, tensors[4]
        columns = tf.split(tensors[6], self.columns, 1)
        old, account = Tally(*columns[: Walker.columns]), Account(*columns[Walker.columns :])
        follows, closes, may_stop, kinked, final = tf.unstack(tensors[7])
        log_discount = old.log_discount + last_step * (old.growth + node.growth) / 2
        discount = tf.exp(log_discount) * account.alive
        hedge, odds, jump = dot(node.z, move.kick) + node.gamma_hedge, 1.0, None
        if equation.jumps:
            jump, odds, hedge, gains = self._leap(t, step, x, node.y, hedge, *tensors[8:])
            pair = tuple(tf.unstack(gains + pair)) if self.with_residuals else pair

        def weighted(weight: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
            return tf.where(account.alive > 0, discount * weight * value, 0 * t)

        def summed(sums: Tally, weight: tf.Tensor) -> Tally:
            return sums._replace(
                sources=sums.sources + weighted(weight, node.source),
                residual=sums.residual + weighted(weight, pair[0]),
                other_residual=sums.other_residual + weighted(weight, pair[1]),
            )

        # u bends sharply just before a date or T, so the node before stands for all of that step.
        tally = summed(old, (1 - follows) * last_step / 2)
        if self.right:
            tally, account = self._offer(t, x, discount, old, tally, account, may_stop > 0, kinked)
        tally = summed(tally, (1 + closes) * step / 2)
        last = final > 0
        ahead = tf.where(last, move.end, move.position.predicted)
        ahead, keep, paid, _ = events.conclude(equation, t, step, x, node.y, ahead, jump)
        tally = tally._replace(
            log_discount=log_discount + tf.where(last, step * node.growth, 0 * t),
            growth=node.growth,
            sources=tally.sources - weighted(odds * tf.exp(step * node.growth / 2), paid),
            hedge=tally.hedge + weighted(1.0, hedge),
            backward=old.backward + step * (1 - node.parabolic),
        )
        account = account._replace(alive=account.alive * keep * odds)
        going = discount * step * (1 - account.stopped)
        seen = [value[:WATCHED] for value in (x, node.y, node.z, going)]
        return [ahead, move.position.pull, tf.concat([*tally, *account], 1), *seen]

    def _leap(self, t: Any, step: Any, x: Any, y: Any, hedge: Any, *luck: tf.Tensor) -> tuple:
        """The jump, its likelihood ratio, the hedge with it, and the jumps' term of the PDE."""
        law, (chance, mark, picks) = self.equation.jumps, luck
        assert law
        rate = law.rate(t, x)
        true = tf.clip_by_value(rate * step, 0, 1)
        taken = tf.maximum(true, tf.minimum(true * events.boost(self.equation), 0.5))
        leaps = chance < taken
        odds = tf.math.divide_no_nan(
            tf.where(leaps, true, 1 - true), tf.where(leaps, taken, 1 - taken)
        )
        gains = events.gains(self.equation, self.field, t, x, y, picks)
        landed = tf.where(leaps, self.field(t, x + law.size(t, x, mark)), y + hedge)
        return (
            (leaps, mark),
            odds,
            odds * landed - y - true * tf.reduce_mean(gains, 0),
            rate * gains,
        )

    def _offer(
        self, t: Any, x: Any, discount: Any, old: Tally, sums: Tally, account: Account, *flags: Any
    ) -> tuple[Tally, Account]:
        """A chance to stop. The residual's sums are relative to u, which may step down here."""
        u, right, (may, kinked) = self.u, self.right, flags
        assert u.contract and right and self.equation.exercise
        held = u.contract.held(u, tf.cast(t, u.dtype), tf.cast(x, u.dtype))
        reward, alive = self.equation.exercise.reward(t, x), account.alive > 0
        above = tf.where(alive, discount * (reward - tf.cast(held.value, x.dtype)), 0 * t)
        drop = kinked * tf.nn.relu(above)
        sums = sums._replace(
            residual=sums.residual - drop, other_residual=sums.other_residual - drop
        )
        pair = [sums.residual, sums.other_residual]
        if right.dates is None:
            # A rule that never looks away stops on the boundary, and spends no time beyond it.
            pair = [tf.where(held.keen > 0, a, b) for a, b in zip(old[4:6], pair, strict=True)]
        now = discount * reward - sums.sources, sums.hedge, pair[0] + above, pair[1] + above
        offered = may & alive & right.worth(reward)
        stops = offered & (held.keen > 0) & (account.stopped == 0)
        bests = now[0] - now[1], (now[2] + now[3]) / 2
        return sums, Account(
            account.alive,
            tf.where(stops, 1 + 0 * t, account.stopped),
            *(tf.where(stops, new, old) for new, old in zip(now, account[2:6], strict=True)),
            *(
                tf.where(offered, tf.maximum(new, old), old)
                for new, old in zip(bests, account[6:], strict=True)
            ),
        )

    def _opening(self, t: float, start: np.ndarray) -> np.ndarray:
        at = tf.constant(0 * start[:, :1] + t), tf.constant(start)
        offset = (
            (self._waiting(*at) - self._value(*at)).numpy() if self.right else 0 * at[0].numpy()
        )
        tally, account = (
            Tally(0, 0, 0, 0, offset, offset, 0),
            Account(1, 0, 0, 0, 0, 0, -1e300, -1e300),
        )
        return np.hstack([0 * offset + column for column in (*tally, *account)])

    def _extras(self, grid: Any, noise: Noise, n: int, copies: int, waits: bool) -> Extras:
        right, horizon, start = self.right, self.equation.horizon, grid[0][0]
        dates = set() if right is None or right.dates is None else set(right.dates.tolist())
        kinked = set(right.edges(horizon)[1:][right.kinked].tolist()) if right else set()
        anytime, rng = (
            bool(right and right.dates is None),
            np.random.default_rng([noise.seed, noise.step, 1]),
        )
        turns = rng.uniform(size=(2, 1, n))

        def extras(nodes: np.ndarray, plan: list[Step]) -> list[list[tf.Tensor]]:
            luck = self._luck(rng, turns, np.diff(nodes), plan, copies) if self.bank else None
            own = []
            for i, (_, t, end, _) in enumerate(plan):
                may_stop = (anytime or t in dates) and not (waits and t == start)
                flags: tuple = t in dates, end in dates or end == horizon, may_stop
                flags += t in kinked and t > start, end == grid[-1][-1]
                own.append([tf.constant(np.array(flags, float)), *(luck[i] if luck else ())])
            return own

        return extras

    def _luck(
        self, rng: Any, turns: np.ndarray, fine: np.ndarray, plan: list[Step], copies: int
    ) -> list[list[tf.Tensor]]:
        """A coarse step takes the first jump of its parts, so that the levels stay together."""
        assert self.bank
        shape = len(fine), turns.shape[2]
        waits = rng.exponential(size=shape) / fine[:, None]
        marks = self.bank.drawn(tf.constant(rng.uniform(size=shape))).numpy()
        # The strata turn by the golden ratio along each path, which evens out their noise.
        shares = (turns + _GOLDEN * np.arange(len(fine))[:, None]) % 1
        turns += _GOLDEN * len(fine)
        picks = self.bank.spread(tf.constant(np.tile(shares, copies).ravel()), _PICKS)
        picks = tf.reshape(picks, (_PICKS, 2, len(fine), shape[1] * copies, -1))
        picks, luck = tf.unstack(tf.transpose(picks, (2, 1, 0, 3, 4))), []
        for _, t, end, parts in plan:
            first = parts.start + waits[parts].argmin(0), np.arange(shape[1])
            own = -np.expm1(-waits[first] * (end - t))[:, None], marks[first]
            luck.append([*(tf.constant(np.tile(v, (copies, 1))) for v in own), picks[parts.start]])
        return luck

    def _closing(self, t: float, x: tf.Tensor) -> np.ndarray:
        if t == self.equation.horizon:
            return super()._closing(t, x)
        return self._value(0 * x[:, :1] + t, x).numpy()

    def _settled(self, walk: Walk, ends: np.ndarray, columns: np.ndarray) -> Walk:
        tally, account = Tally(*columns[: Walker.columns]), Account(*columns[Walker.columns :])
        carried = walk.carried * account.alive
        held = np.where(carried > 0, carried * ends, 0) - tally.sources, *walk[1:4]
        earned, hedge, residual, other = np.where(account.stopped > 0, account[2:6], held)
        return walk._replace(
            earned=earned,
            hedge=hedge,
            residual=residual,
            other_residual=other,
            regret=np.maximum(account.best, held[0] - held[1]) - (earned - hedge),
            residual_regret=np.maximum(account.best_residual, (held[2] + held[3]) / 2)
            - (residual + other) / 2,
            carried=carried,
        )
