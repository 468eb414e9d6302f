"""`Event` as users write it, and the same checked and frozen."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.backend.labels import labelled_by
from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction, as_function
from fbsnns.equation.times import MAX_DATES, checked_dates, grid_nodes
from fbsnns.events.calendar import on_dates, times_for
from fbsnns.events.date_rule import SIDES

MAX_EVENTS = 32
Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Event:
    """On each of its dates, u(t⁻, x) = pay + u(t⁺, move(x)), without that u where it `ends`.

    Args:
        dates: Times in [0, T], in any order. The event acts twice on one that is listed twice.
        pay: A number, one amount for each date, or pay(t, x) giving (n, 1) or (n,). It is paid
            even if the contract ends. A Series of amounts is indexed by the dates, or like them.
        move: move(t, x), the state just after, (n, d).
        ends: A truth value, or ends(t, x) giving (n, 1) or (n,) of them.
        choice: "holder" or "issuer". The event then happens only where it raises u, or lowers it.
    """

    dates: Any
    pay: ArrayLike | Function = 0.0
    move: Function | None = None
    ends: bool | Function = False
    choice: str | None = None


class Clause(NamedTuple):
    """An `Event`, checked and frozen. Its arrays have an entry for each of its dates."""

    dates: np.ndarray
    pay: UserFunction
    move: UserFunction | None
    ends: UserFunction
    side: int
    times: np.ndarray  # (dates, 3): the value of t that `pay`, `ends` and `move` are given.
    amounts: np.ndarray | None = None  # If they were listed. `pay` is then zero.

    @property
    def forks(self) -> bool:
        return bool(self.side and self.move)

    @classmethod
    def checked(
        cls, name: str, event: Event, equation: Equation, probe: dict[str, np.ndarray]
    ) -> "Clause":
        if not isinstance(event, Event):
            raise TypeError(f"{name} must be a fbsnns.Event, got {event!r:.80}.")
        dates = checked_dates(f"{name}.dates", event.dates, equation.horizon)
        grid_nodes(f"{name}.dates", dates, equation.horizon)  # It refuses too many at once.
        if event.choice is not None:
            validation.choice(f"{name}.choice", event.choice, ("holder", "issuer"))
        amounts, probe = _listed_amounts(f"{name}.pay", event, dates), on_dates(probe, dates)

        def frozen(field: str, given: Any, width: int) -> UserFunction:
            given = given if field == "move" else as_function(f"{name}.{field}", given)
            return UserFunction(f"{name}.{field}", given, probe, width, equation.parameters)

        pay = frozen("pay", event.pay if amounts is None else 0.0, 1)
        ends = frozen("ends", event.ends, 1)
        require_truths(ends, ends.sample)
        move = None if event.move is None else frozen("move", event.move, equation.states)
        if move and move.sample.shape[1:] != (equation.states,) and equation.states > 1:
            raise ValueError(
                f"{move.label} must return all {equation.states} states, but gave shape "
                f"{move.sample.shape} for {len(probe['x'])} points."
            )
        if not ends.reads and ends.sample.all():
            move = None  # Nothing reads the state of a contract that has ended.
        times = np.stack([times_for(f, dates) if f else dates for f in (pay, ends, move)], 1)
        return cls(dates, pay, move, ends, SIDES[event.choice], times, amounts)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of an `Event` that gives this clause."""
        order = np.argsort(self.dates, kind="stable")
        pay = self.pay if self.amounts is None else self.amounts[order]
        choice = next(name for name, side in SIDES.items() if side == self.side)
        fields = self.dates[order], pay, self.move, self.ends, choice
        return dict(zip((each.name for each in dataclasses.fields(Event)), fields, strict=True))

    def timed(self) -> list[tuple[UserFunction | None, np.ndarray]]:
        """`pay`, `ends` and `move`, each with its `times`."""
        return list(zip((self.pay, self.ends, self.move), self.times.T, strict=True))

    def on_nodes(self, entries: np.ndarray, nodes: np.ndarray) -> "Clause":
        """With an entry for each node, from a column of the `Calendar`.

        Where the clause does not act, its result is computed and then discarded. It is given its
        nearest date there, so that its functions never see a time that they were not written for.
        """
        if not (entries >= 0).any():
            return self._replace(dates=nodes, times=np.tile(nodes[:, None], 3), amounts=None)
        own = entries[nearest_marked(entries >= 0)]
        amounts = None if self.amounts is None else self.amounts[own]
        return self._replace(dates=self.dates[own], times=self.times[own], amounts=amounts)


def nearest_marked(marked: np.ndarray) -> np.ndarray:
    """For each entry, the index of the nearest one that is true, if any is."""
    places = np.flatnonzero(marked) if marked.any() else np.zeros(1, int)
    return places[np.searchsorted((places[1:] + places[:-1]) / 2, np.arange(len(marked)))]


def _listed_amounts(name: str, event: Event, dates: np.ndarray) -> np.ndarray | None:
    """What the event pays on each of its dates, if `pay` lists that."""
    if callable(event.pay):
        return None
    amounts = validation.array(name, event.pay, labelled_by(event.dates, dates))
    if amounts.ndim and (amounts.shape != dates.shape or isinstance(event.dates, set | frozenset)):
        raise ValueError(
            f"{name} must be one value, a function of (t, x), or one amount for each date in the "
            f"order of a list of dates. It has shape {amounts.shape}, for {len(dates)} dates."
        )
    return amounts if amounts.ndim else None


def require_truths(ends: UserFunction, values: np.ndarray) -> None:
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{ends.name} must give truth values, such as x > 100.")


def checked_clauses(
    events: object, equation: Equation, probe: dict[str, np.ndarray]
) -> list[Clause]:
    if not isinstance(events, list | tuple):
        raise TypeError(f"events must be a list of fbsnns.Event, got {events!r:.80}.")
    if len(events) > MAX_EVENTS:
        raise ValueError(
            f"There are {len(events)} events, and the limit is {MAX_EVENTS}. One event can serve "
            f"up to {MAX_DATES:,} dates, with functions that read t."
        )
    return [Clause.checked(f"events[{j}]", each, equation, probe) for j, each in enumerate(events)]
