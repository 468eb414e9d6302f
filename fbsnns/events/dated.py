"""Dated events: on given dates a contract pays, moves the state, ends, or offers a choice."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.backend import validation
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Offer, Origin, Outcome, PathEvent, Pilot, Transition, Uniforms
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events import date_kinks, merging
from fbsnns.events.calendar import Calendar
from fbsnns.events.date_rule import Action, DateRule
from fbsnns.events.date_spans import DateSpans
from fbsnns.events.reflection import ReflectingWalls
from fbsnns.events.term_sheet import Clause, nearest_marked, require_truths

MAX_CHOICES = 4  # Beside a fork. The dual bound tries every way of making them.
Lookup = Callable[[np.ndarray], tf.Tensor]  # From a table with an entry for each node, to (n, 1).


class _Measured(NamedTuple):
    """One turn on pilot paths."""

    rule: Kinks
    roughness: str
    pays: np.ndarray  # (2, rows): at the start and at the end of the span before each date.
    moves: np.ndarray  # (rows, d)
    # For a fork whose move changes the payoff: how far its gain would move in a span, were u that.
    width: float


def action_of(clause: Clause, on_node: Lookup, x: tf.Tensor) -> Action:
    """What a clause does at the states x, if it acts."""
    zero = tf.zeros_like(x[:, :1])
    pay, ends, moved = (
        function and function(on_node(times) if "t" in function.reads else zero, x)
        for function, times in clause.timed()
    )
    if moved is not None and moved.shape[1] < x.shape[1]:  # A family's parameters stay.
        moved = tf.concat([moved, x[:, moved.shape[1] :]], 1)
    pay = pay if clause.amounts is None else on_node(clause.amounts)
    return Action(pay + zero, ends + zero, x if moved is None else moved)


def _lookup(node: tf.Tensor, dtype: tf.DType) -> Lookup:
    return lambda table: tf.gather(tf.constant(table[:, None], dtype), node)


def _rule_of(
    clauses: Sequence[Clause], act: Callable[[int, tf.Tensor], Action], x: tf.Tensor
) -> DateRule:
    return DateRule([each.side for each in clauses], [each.forks for each in clauses], act, x)


def _require_a_dual_bound(equation: Equation, dated: "DatedEvents") -> None:
    fork = next((j for j, clause in enumerate(dated.clauses) if clause.forks), None)
    if fork is None:
        return
    sides = [clause.side for clause in dated.clauses if clause.side]
    others = [event.name for event in equation.events if event.continuous]
    others += ["a choice of the other side"] * (len(set(sides)) > 1)
    others += [f"more than {MAX_CHOICES - 1} other choices"] * (len(sides) > MAX_CHOICES)
    if others:
        raise ValueError(
            f"events[{dated.owners[fork]}] has both a choice and a move, so it cannot be combined "
            f"with {others[0]}: the check has no dual bound for that."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class DatedEvents(PathEvent):
    """All of a problem's, for those of one date act as one rule."""

    clauses: tuple[Clause, ...]  # One for each turn of the `Calendar`, with an entry for each node.
    owners: tuple[int, ...]  # The place in the user's list of each one's event.
    acting: np.ndarray  # (dates + 1, m): which clauses act on each date, and last on T.
    payoff: UserFunction  # The user's terminal. The equation's own has the events of T in it.
    exercises: bool  # Whether the last event of the list stands for the problem's `exercise`.
    horizon: float
    dates: tuple[float, ...] = ()  # The nodes, in [0, T).
    # Once it is prepared: the event that each turn stands for on each node, and the unmerged turns.
    whose: np.ndarray | None = None
    written: "DatedEvents | None" = None
    at_random: bool = False  # Whether a fork is taken by chance, and not by the learned rule.

    name = "events"
    instantaneous = True

    @classmethod
    def of(cls, equation: Equation, clauses: list[Clause], exercises: bool) -> "DatedEvents":
        dates, owners, entries = Calendar.of([each.dates for each in clauses], equation.horizon)
        nodes = np.append(dates, equation.horizon)
        dated = cls(
            tuple(
                clauses[j].on_nodes(own, nodes) for j, own in zip(owners, entries.T, strict=True)
            ),
            tuple(owners.tolist()),
            (entries >= 0).astype(float),
            equation.terminal,
            exercises,
            equation.horizon,
            tuple(dates.tolist()),
        )
        _require_a_dual_bound(equation, dated)
        return dated

    @property
    def last_dates(self) -> tuple[float, ...]:  # type: ignore[override]
        listed = np.where(self.acting.T > 0, [clause.dates for clause in self.clauses], 0)
        return tuple(np.maximum(listed.max(0)[:-1], self.dates).tolist())

    @property
    def functions(self) -> list[UserFunction]:
        own = [
            f
            for each in (self.written or self).clauses
            for f in (each.pay, each.move, each.ends)
            if f
        ]
        return [*dict.fromkeys(own), self.payoff]

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return []

    @property
    def pays_by_state(self) -> bool:
        return any("x" in function.reads for function in self.functions)

    @property
    def sides(self) -> frozenset[int]:  # type: ignore[override]
        acting = np.flatnonzero(self.acting[:-1].any(0))
        return frozenset(self.clauses[j].side for j in acting) - {0}

    @property
    def forks(self) -> bool:  # type: ignore[override]
        return bool(self.sides) and any(clause.forks for clause in self.clauses)

    def terminal(self, equation: Equation) -> UserFunction:
        """u at T, from before its events."""
        if not self.acting[-1].any():
            return self.payoff
        last = [clause for clause, acts in zip(self.clauses, self.acting[-1], strict=True) if acts]

        def terminal(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            def on_node(table: np.ndarray) -> tf.Tensor:
                return tf.zeros_like(t) + table[-1].item()

            rule = _rule_of(last, lambda j, x: action_of(last[j], on_node, x), x)
            return rule.backward([self.after_last_date(equation, t, x) for x in rule.leaves])[0]

        return equation.as_terminal(terminal)

    def after_last_date(self, equation: Equation, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The payoff at a state that may have been moved through a wall, or out of the domain."""
        if not any(clause.move for clause in self.clauses):
            return self.payoff(x)
        walls = next((e for e in equation.events if isinstance(e, ReflectingWalls)), None)
        x, paid = walls.push(t, x) if walls else (x, None)
        value = self.payoff(x)
        for domain in equation.domains:
            value = tf.where(domain.admits(t, x), value, domain.value_outside(t, x))
        return value if paid is None else value + paid

    def without_last_exercise(self) -> "DatedEvents":
        """A copy in which the holder has no right of `exercise` at T."""
        acting = self.acting.copy()
        acting[-1, (np.array(self.owners) == max(self.owners)) & self.exercises] = 0
        return dataclasses.replace(self, acting=acting)

    def terminal_for_form(self, equation: Equation, points: np.ndarray) -> UserFunction:
        """A right at T that is never worth using would be softened as a false kink."""
        written = self.written or self
        simpler = written.without_last_exercise()
        if np.array_equal(simpler.acting, written.acting):
            return equation.terminal
        terminal = simpler.terminal(equation)
        same = validation.close(terminal(points).numpy(), equation.terminal(points).numpy())
        return terminal if same else equation.terminal

    def prepared(self, equation: Equation) -> "DatedEvents":
        """With the turns that are alike merged into one."""
        groups, nodes = merging.groups_of(self.clauses, self.acting), np.arange(len(self.acting))
        members = [nearest_marked(self.acting[:, group].sum(1) > 0) for group in groups]
        members = [self.acting[m][:, g].argmax(1) for m, g in zip(members, groups, strict=True)]
        clauses = (
            merging.merged([self.clauses[j] for j in group], member, equation.parameters)
            for group, member in zip(groups, members, strict=True)
        )
        turns = np.transpose([np.take(g, m) for g, m in zip(groups, members, strict=True)])
        return dataclasses.replace(
            self,
            clauses=tuple(clauses),
            acting=self.acting[nodes[:, None], turns],
            whose=np.take(self.owners, turns),
            written=self,
        )

    def exploring(self) -> "DatedEvents":
        return dataclasses.replace(self, at_random=self.forks)

    def draw(self, uniform: Uniforms, favour_rare: bool) -> tuple:
        """Each path has its own chance of taking each fork: from always, to hardly once."""
        count = sum(clause.forks for clause in self.clauses) * self.at_random
        chances = ((2.0 * len(self.dates) + 2) ** -uniform()[:1] for _ in range(count))
        return tuple(uniform()[..., None] < chance[..., None] for chance in chances)

    def rule_on(self, node: tf.Tensor, acts: tf.Tensor | bool, x: tf.Tensor) -> DateRule:
        """On the dates with the indices `node` (n,). Nothing acts unless `acts` (n, 1) is true."""
        acting, on_node = tf.gather(self.acting > 0, node) & acts, _lookup(node, x.dtype)

        def act(j: int, x: tf.Tensor) -> Action:
            return action_of(self.clauses[j], on_node, x).only_where(acting[:, j : j + 1], x)

        return _rule_of(self.clauses, act, x)

    def _at(self, t: tf.Tensor, x: tf.Tensor, instant: tf.Tensor | bool) -> DateRule:
        return self.rule_on(tf.maximum(count_up_to(self.dates, t)[:, 0] - 1, 0), instant, x)

    def outcomes(self, t: tf.Tensor, x: tf.Tensor) -> list[Outcome]:
        rule, options = (
            self._at(t, x, True),
            ([False, True][: 1 + abs(c.side)] for c in self.clauses),
        )
        return [rule.forward(rule.fixed(takes))[0] for takes in itertools.product(*options)]

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        t, x, offers = origin.t, transition.x, []
        rule, clauses = self._at(t, x, origin.instant), self.clauses

        def later(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            """u is dear, and most steps have no use for it."""
            needed = tf.reduce_any(origin.instant)
            return tf.cond(needed, lambda: origin.u(t, x), lambda: tf.zeros_like(t))

        if self.at_random or not self.sides:
            takes = iter(draws)
            chosen = rule.fixed([clause.forks and next(takes, False) for clause in clauses])
            outcome = rule.forward(chosen)[0]
        elif self.forks:
            outcome = rule.forward(rule.best(rule.after(later, t)))[0]
        else:
            # A choice that ends the contract is only offered. One that does not is taken if its
            # pay suits the chooser.
            turns = [(c.side, action) for c, (action,) in zip(clauses, rule.turns, strict=True)]
            outcome, stages = rule.forward([[(a.ends <= 0) & (s * a.pay > 0)] for s, a in turns])
            changes = rule.backward(rule.after(later, t))[1]
            for (side, action), (change,), stage in zip(turns, changes, stages, strict=True):
                reward, offered = stage.paid + action.pay, stage.alive & (action.ends > 0)
                offers += [Offer(reward, reward - change, offered, side * change > 0, side)] * abs(
                    side
                )
        moves = any(clause.move for clause in clauses)
        return transition._replace(
            x=outcome.x,
            survival=transition.survival * outcome.survival,
            paid=transition.paid + transition.survival * outcome.paid,
            exit=tf.where(outcome.survival > 0, transition.exit, x),
            displaced=tf.reduce_any(outcome.x != x, 1, keepdims=True) if moves else None,
            offers=tuple(offers),
        )

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        after = np.searchsorted(pilot.t[:, 0, 0], self.dates, "right") - 1
        ends = np.concatenate([pilot.x[after - 1], pilot.x[-1:]])
        assert self.written and self.whose is not None
        self.written.require_finite(ends)

        # The states at both ends of the span before each date, and their rows in the tables.
        n, sides = pilot.x.shape[1], np.array([clause.side for clause in self.clauses])
        x = np.stack([pilot.x[np.append(0, after)[:-1]], ends[:-1]]).reshape(2, -1, equation.dim)
        node = np.arange(len(self.dates)).repeat(n)
        turns = self._on_pilot(equation, node, x.copy(), pilot.scale)
        early, pays = np.stack([each.pays for each in turns], -1).reshape(
            2, len(self.dates), n, len(sides)
        )
        moved = np.array([each.moves for each in turns])
        widths = [date_kinks.passing_change(early[..., sides != 0], pays[..., sides != 0])]
        moves, roughness = [bool(c.move) for c in self.clauses], max(t.roughness for t in turns)
        if any(moves) and equation.domains:
            roughness = "an event can move its state across a face of its domain"
        sheet = DateSpans(
            self.payoff,
            np.array(self.dates),
            np.array(self.last_dates),
            self.acting,
            sides,
            np.array(moves),
            self.whose,
            max(self.owners) + 1,
            self.exercises,
            equation.horizon,
            [each.rule for each in turns],
            np.array([not each.roughness for each in turns]),
            self._known_amounts(pays),
            max(widths + [each.width for each in turns]),
            date_kinks.one_way(x[1], x[1] + moved.sum(0)),
            np.array([moved[own].any((0, 1)) for own in (sides == 0, sides != 0)]),
            date_kinks.reversion(equation, pilot),
            None,
        )
        if len(self.dates) > date_kinks.FEW_DATES:
            usual = np.nanmean(sheet.activity(tf.constant(node), tf.constant(x[1])), 0)
            sheet = dataclasses.replace(sheet, usual=np.nan_to_num(usual))
        return ContractFeatures((sheet,), date_kinks.typical_payment(pays, sides), roughness)

    def _on_pilot(
        self, equation: Equation, node: np.ndarray, x: np.ndarray, scale: np.ndarray
    ) -> list[_Measured]:
        """Each turn at the states x (2, rows, d), which it moves in place unless it is chosen."""
        found, index = [], np.broadcast_to(node[:, None], (2, len(node), 1))
        for clause, acts in zip(self.clauses, self.acting[node].T > 0, strict=True):
            rows = np.concatenate([x, index], 2)[:, acts]
            spanned = rows[:, np.array(self.dates)[node[acts]] > 0]  # Nothing comes before t = 0.
            rule, roughness = date_kinks.find(_packed(clause), spanned, scale, len(self.dates))
            packed = rule.graph(tf.constant(np.vstack(list(rows)))).numpy()
            packed = packed.reshape(2, -1, packed.shape[1])
            pays, moves, width = np.zeros(x.shape[:2]), np.zeros(x.shape[1:]), 0.0
            pays[:, acts] = packed[..., 0]
            if clause.move:
                moves[acts] = packed[1, :, 2:] - x[1, acts]
            if clause.forks and acts.any():
                kept, moved = (
                    np.array([equation.terminal(v)[:, 0] for v in each])
                    for each in (x[:, acts], packed[..., 2:])
                )
                width = float(np.nan_to_num(np.nanstd(np.diff(moved - kept + pays[:, acts], 1, 0))))
                width *= bool(np.any(moved != kept))
            elif clause.move:
                x[:, acts] = packed[..., 2:]
            found.append(_Measured(rule, roughness, pays, moves, width))
        return found

    def _known_amounts(self, pays: np.ndarray) -> np.ndarray:
        """From `pays` (dates, n, m), those that differ by date alone. The others are set to 0."""
        known = [
            not each.side and (each.amounts is not None or each.pay.reads == {"t"})
            for each in self.clauses
        ]
        return np.where(known, pays[:, 0], 0)

    def require_finite(self, states: np.ndarray) -> None:
        """`states` (nodes, n, d) are those of pilot paths just before each node."""
        node = np.arange(len(states)).repeat(states.shape[1])
        x = states.reshape(len(node), -1).copy()
        sound = np.isfinite(x).all(1)
        for clause, acts in zip(self.clauses, self.acting[node].T > 0, strict=True):
            rows = np.flatnonzero(acts & sound)
            for function, times in clause.timed() if len(rows) else ():
                if not function:
                    continue
                t = times[node[rows], None]
                values = function.checked(t, x[rows]).numpy()
                if (bad := np.flatnonzero(~np.isfinite(values).all(1))).size:
                    state = np.array2string(x[rows[bad[0]]], precision=4, threshold=6)
                    raise ValueError(
                        f"{function.label} gave NaN or infinity at t = {t[bad[0], 0]:.4g}, "
                        f"x = {state}. Guard its roots, logarithms and divisions."
                    )
                if function is clause.ends:
                    require_truths(function, values)
                if function is clause.move:
                    x[rows, : values.shape[1]] = values
        if self.payoff.can_fail:
            self.payoff.checked(x[sound & (node == len(self.dates))])


def _packed(clause: Clause) -> Callable[[tf.Tensor], tf.Tensor]:
    """As one of the `rules` of `DateSpans`."""

    def rule(rows: tf.Tensor) -> tf.Tensor:
        on_node = _lookup(tf.cast(rows[:, -1], tf.int32), rows.dtype)
        return tf.concat(action_of(clause, on_node, rows[:, :-1])[: 2 + bool(clause.move)], 1)

    return rule
