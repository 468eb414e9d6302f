"""The one sample of the check, and the one loop that enlarges it.

Paths come in groups of four from one start. Each path has a partner that starts a little apart and
shares its noise, so that their difference gives a derivative. The first of each group, and its
partner, have twins with half as many steps.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.checks import work
from fbsnns.checks.defects import STRATA, Outcome, Simulator, Visits
from fbsnns.checks.driver import Driver, Layout
from fbsnns.checks.importance import WEIGHTLESS, Shifts, Targets
from fbsnns.checks.interval import GROUP
from fbsnns.checks.schedule import Schedule, schedule
from fbsnns.paths.noise import Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.value.function import ValueFunction

Record = TypeVar("Record")
_GROUPS = 16, 128  # The range of their number in a batch.
_BATCH = 0.2  # The share of the work that a batch should take.
_FEWEST_GROUPS = 8  # From each start.
_CROWDING = 4  # The power with which times crowd towards the end of a span.
_MOST_STRATA = 2**13


class Starts(NamedTuple):
    """m points, and how far `apart` (m, d) from each a path's partner starts.

    If they are `signed`, each path gives each entry a random sign. Unless `later` (m,) is zero, one
    partner in each group starts that much later instead.
    """

    t: np.ndarray
    x: np.ndarray
    later: np.ndarray
    apart: np.ndarray
    signed: bool = True
    stretch: np.ndarray | float = 1.0  # A factor on `apart`, for all or for each.


class Table(NamedTuple):
    """A row for each group."""

    owner: np.ndarray  # The index of its start.
    weights: np.ndarray  # (groups, 4): the paths' likelihood ratios.
    signs: np.ndarray  # (groups, 4, d)
    later: np.ndarray  # (groups, 4): whether a path's partner starts later, and not apart.
    stretch: np.ndarray  # The factor on the distance of its partners.
    # (groups, 5, 2, ...): of the four paths and the twin, and of their partners. Here the sums are
    # less u at their own start, so they estimate its error.
    outcomes: Outcome
    visits: Visits  # (groups, 4, ...)


class Need(NamedTuple):
    """What a start's table still lacks."""

    excess: float  # Its bound over the goal.
    overtime: float  # How much of `work.OVERTIME` it is worth. None, unless the bound is wide.
    finer: bool  # Whether shorter steps would help more than further paths.
    stretch: float = 1.0  # The factor on the partners' distance that further paths should have.


def rows_of(record: Record, rows: Any) -> Record:
    return tf.nest.map_structure(lambda values: values[rows], record)


def joined(records: Iterable[Record]) -> Record:
    return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *records)


class Sampler:
    def __init__(
        self,
        numerics: Numerics,
        u: ValueFunction,
        trusted: bool,
        seed: int,
        effort: float,
        xla: bool,
    ) -> None:
        self.numerics, self.u, self.seed, self.effort = numerics, u, seed, effort
        self.equation, self.grid = numerics.equation, numerics.grid
        self.simulate, self._larger = Simulator(numerics, u, trusted), devices.batch_factor()
        # On a CPU, XLA takes seconds to compile these graphs, and then runs them no faster.
        self.simulate.compile(xla and self._larger > 1)
        self.restart()
        spans = 1 + len(self.grid.dates) + len(self.grid.breaks)
        # With no horizon, paths run for some four time scales.
        strata = self.strata(0.0) * (4 if self.equation.endless else 1)
        each = 2 * (GROUP + 1) * max(spans, strata) * np.dot(self.simulate.costs, [2, 1])
        self.groups = int(np.clip(_BATCH * work.WORK / each, *_GROUPS)) * self._larger
        paths = np.arange(GROUP * self.groups)
        self.paths, firsts = len(paths), paths[::GROUP]
        path = np.concatenate([paths, paths, firsts, firsts])
        self.rows, self._layout = len(path), Layout(path, np.arange(len(path)) >= 2 * len(paths))
        own = np.column_stack([paths.reshape(-1, GROUP), 2 * len(paths) + np.arange(self.groups)])
        self._members = np.stack([own, own + [*[len(paths)] * GROUP, self.groups]], 2)
        self.progress: Callable[[], object] = lambda: None  # Called for each batch.

    def restart(self, points: int = 1) -> None:
        """So that the same points get the same answers. Many `points` begin with longer steps."""
        self._strata = np.clip(STRATA * (_GROUPS[1] / 2 / points) ** 0.5, GROUP, STRATA)
        self._batches, self.spent = itertools.count(), 0.0
        self.refinement, self.grid = 1, self.numerics.grid
        self.targets = Targets(np.zeros((0, self.equation.diffusion.motions)), np.zeros(0), 0.0)

    @property
    def budget(self) -> float:
        """Below full effort it falls only as the root, for tracing takes as long as ever."""
        return work.WORK * max(self.effort, self.effort**0.5)

    def driver(self, layout: Layout | None = None) -> Driver:
        """Fresh noise. By default each row of the batch is a path of its own."""
        key = self.seed, int(Purpose.CHECK), next(self._batches)
        return Driver(key, layout or Layout.copies(self.rows, self.rows))

    def strata(self, t: float) -> int:
        """So many that the twins are stable, and miss no swing of a coefficient."""
        rate = self.numerics.scheme.other_rate + 2 * self.equation.endless / self.equation.horizon
        stable, swinging = 2 * rate * (self.grid.horizon - t), 4 * self.grid.total_variation
        # Where the noise jumps in x, long steps all err alike, so their twins would show nothing.
        least = self._strata * (8 if self.numerics.discontinuous else 1)
        return round(min(max(stable, least + swinging), _MOST_STRATA))

    def schedule(self, t: np.ndarray, driver: Driver, residuals: bool = True) -> Schedule:
        """The steps of a batch from the times t (rows,), whose work is counted here."""
        power = 1 if self.equation.endless else _CROWDING
        options = self.strata(t.min()), self.refinement, power, driver.generator(0), *driver.layout
        found = schedule(self.grid, t, *options)
        self.spent += self.simulate.cost(found, residuals) / self._larger
        self.progress()
        return found

    def warm_up(self) -> None:
        """Run one short batch, so that all graphs are traced."""
        driver, t = self.driver(), np.full(self.rows, self.grid.horizon * (1 - 1 / _MOST_STRATA))
        steps = schedule(self.grid, t, 1, 1, 1, driver.generator(), *driver.layout)
        x = np.tile(self.equation.x0, (self.rows, 1))
        self.simulate(steps, x, driver).visits()
        self.simulate.read.value(t[:, None], x)

    def side_by_side(self, one: Callable[..., Record], *arguments: Iterable) -> list[Record]:
        one = np.errstate(all="ignore")(one)
        with devices.Threads(2) as pool:  # One batch is too small to keep two cores busy.
            return list(pool.map(one, *arguments))

    def table(self, starts: Starts, owners: np.ndarray, residuals: bool = True) -> Table:
        """A group from each of the starts that `owners` lists, or from more to fill two batches."""
        batches = 2 * math.ceil(len(owners) / (2 * self.groups))
        owners, tables = np.resize(owners, (batches, self.groups)), []
        for pair in np.split(owners, batches // 2):
            drivers = [self.driver(self._layout) for _ in pair]
            begun = [
                self._begun(starts, *each, residuals) for each in zip(pair, drivers, strict=True)
            ]
            tables += self.side_by_side(lambda batch: batch(), begun)
        return joined(tables)

    def _begun(
        self, starts: Starts, owner: np.ndarray, driver: Driver, residuals: bool
    ) -> Callable[[], Table]:
        """One batch. Its work is counted at once, so that the order of threads does not matter."""
        members, row_owner = self._members, owner[self._layout.path // GROUP]
        partner = np.isin(np.arange(self.rows), members[..., 1])
        signs = np.ones((self.paths, self.equation.dim), np.int8)
        signs -= 2 * starts.signed * driver.generator(6).integers(2, size=signs.shape, dtype="i1")
        turn = driver.generator(9).integers(GROUP, size=(self.groups, 1))
        later = (np.arange(GROUP) == turn) & (starts.later[owner, None] > 0)
        waits = partner & later.ravel()[driver.layout.path]
        t = starts.t[row_owner] + waits * starts.later[row_owner]
        stretch = np.broadcast_to(starts.stretch, starts.t.shape)
        moves = ((partner & ~waits) * stretch[row_owner])[:, None] * starts.apart[row_owner]
        x = starts.x[row_owner] + signs[driver.layout.path] * moves
        driver.shifts = shifts = Shifts(self.targets, t[: self.paths], driver.generator(7))
        steps = self.schedule(t, driver, residuals)

        def batch() -> Table:
            outcome, visit = self.simulate(steps, x, driver, residuals=residuals)
            errors = outcome.sums - self.simulate.read.value(t[:, None], x)
            outcome = rows_of(outcome._replace(sums=errors, end=x[:, :0]), members)
            own = members[:, :GROUP, 0]
            weights = shifts.weights()[own]
            # A path that is sent so far out that it weighs nothing may meet a NaN, and is dropped.
            sound = np.isfinite(outcome.sums + outcome.gaps).all((2, 3))
            sound[:, 0] &= sound[:, GROUP]
            lost = ~sound[:, :GROUP] & (weights < WEIGHTLESS)
            for values in outcome:
                values[np.hstack([lost, lost[:, :1]])] = 0
            visits = rows_of(visit(), own)
            weights *= ~lost
            return Table(owner, weights, signs[own], later, stretch[owner], outcome, visits)

        return batch

    def gather(
        self, starts: Starts, need: Callable[[int, Table], Need], residuals: bool = True
    ) -> list[Table]:
        """Each start's table: more paths and shorter steps in turn, while the work lasts."""
        tables: dict[int, Table] = {}
        active, groups, first = np.arange(len(starts.t)), _FEWEST_GROUPS, self.spent
        while True:
            before, new = self.spent, self.table(starts, np.tile(active, groups), residuals)
            each = (self.spent - before) / len(new.owner)
            for i in active.tolist():
                own = rows_of(new, new.owner == i)
                tables[i] = joined([tables[i], own]) if i in tables else own
            excess, wide, finer, stretch = np.array([need(i, tables[i]) for i in active.tolist()]).T
            excess = np.nan_to_num(excess, nan=np.inf, posinf=np.inf)
            starts = starts._replace(stretch=np.bincount(active, stretch, len(starts.t)))
            spent = self.spent - first
            wanted = (excess > 1) & ((wide > 0) | (spent + 2 * self.groups * each <= self.budget))
            if not len(active := active[wanted]):
                break
            allowed = self.budget * max(work.OVERTIME * wide.max(), 1)
            affordable, have = (allowed - spent) / each / len(active), len(tables[active[0]].owner)
            room = self.refinement * self.strata(starts.t.min()) < _MOST_STRATA
            # Shorter steps begin a new table, which must not be much smaller than the last.
            if finer[wanted].mean() >= 0.5 and room and affordable > have:
                self.refinement *= 2
                groups = max(int(min(have, affordable / 2)), _FEWEST_GROUPS)
                tables = {i: table for i, table in tables.items() if i not in active}
                continue
            growth = np.clip(np.median(excess[wanted]) ** 2 - 1, 0.5, GROUP - 1)
            groups = int(min(growth * have, affordable))
            futile = groups < _FEWEST_GROUPS or groups * len(active) < self.groups
            if futile or GROUP * groups < have or np.isinf(excess[wanted]).all():
                break
        return [tables[i] for i in range(len(starts.t))]
