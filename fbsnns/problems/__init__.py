"""The catalogue: problems with known answers, by name."""

import importlib
import inspect
import numbers
from collections.abc import Callable
from typing import Any

from fbsnns.backend import validation
from fbsnns.equation.outline import Outline
from fbsnns.problem import Problem

__all__ = ["get", "names"]

# Each function by its module, which is imported with its references only when it is asked for.
_HOMES = {
    "bsb": "paper.bsb",
    "hjb": "paper.hjb",
    "allen-cahn": "paper.allen_cahn",
    "bsb-uneven": "paper.bsb_uneven",
    "hjb-uneven": "paper.hjb_uneven",
    "allen-cahn-100": "semilinear.allen_cahn_100",
    "reaction-diffusion": "semilinear.reaction_diffusion",
    "bender-zhang": "semilinear.bender_zhang",
    "geometric-basket": "finance.geometric_basket",
    "bergman": "finance.bergman",
    "default-risk": "finance.default_risk",
    "different-rates": "finance.different_rates",
    "heston": "options.heston",
    "asian": "options.asian",
    "best-of": "options.best_of",
    "put-family": "options.put_family",
    "basket-family": "options.basket_family",
    "american-put": "stopping.american_put",
    "american-heston": "stopping.american_heston",
    "american-geometric": "stopping.american_geometric",
    "bermudan-max-call": "stopping.bermudan_max_call",
    "knock-out": "barriers.knock_out",
    "double-knock-out": "barriers.double_knock_out",
    "basket-knock-out": "barriers.basket_knock_out",
    "ball": "barriers.ball",
    "merton-jumps": "jumping.merton_jumps",
    "kou": "jumping.kou",
    "jump-basket": "jumping.jump_basket",
    "discrete-barrier": "term_sheets.discrete_barrier",
    "dividends": "term_sheets.dividends",
    "discrete-asian": "term_sheets.discrete_asian",
    "cliquet": "term_sheets.cliquet",
    "target-redemption": "term_sheets.target_redemption",
    "phoenix": "term_sheets.phoenix",
    "convertible": "term_sheets.convertible",
    "swing": "term_sheets.swing",
    "gas-store": "term_sheets.gas_store",
    "annuity": "term_sheets.annuity",
    "reverse-convertible": "term_sheets.reverse_convertible",
    "barenblatt": "nonlinear.barenblatt",
    "uncertain-volatility": "nonlinear.uncertain_volatility",
    "g-brownian": "nonlinear.g_brownian",
    "merton": "nonlinear.merton",
    "lq-control": "control.lq_control",
    "hjb-control": "control.hjb_control",
    "bounded-control": "control.bounded_control",
    "portfolio": "control.portfolio",
    "capped-portfolio": "control.capped_portfolio",
    "far-well": "routes.far_well",
    "pendulum": "routes.pendulum",
    "flat-pendulum": "routes.flat_pendulum",
    "cart-pole": "routes.cart_pole",
    "quadcopter": "routes.quadcopter",
    "double-wells": "routes.double_wells",
    "quadratic-waves": "routes.quadratic_waves",
    "committor": "stationary.committor",
    "regulator": "stationary.regulator",
    "exit-regulator": "stationary.exit_regulator",
    "perpetual-put": "stationary.perpetual_put",
    "queue": "stationary.queue",
    "queues": "stationary.queues",
    "saving": "stationary.saving",
}


def names() -> list[str]:
    return list(_HOMES)


def builder(name: str) -> Callable[..., Problem]:
    module, function = _HOMES[name].split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)


def defaults(name: str) -> dict[str, Any]:
    signature = inspect.signature(builder(name))
    return {key: parameter.default for key, parameter in signature.parameters.items()}


def get(name: str, **parameters: Any) -> Problem:
    """A catalogue problem, such as `get("bsb", dim=20)`. `fbsnns list` shows the parameters."""
    values = defaults(validation.choice("name", name, _HOMES))
    for key, value in parameters.items():
        default = values[validation.choice(f"A parameter of {name}", key, values)]
        if key == "dim":
            values[key] = validation.dimension(key, value)
        elif isinstance(default, int):
            values[key] = validation.integer(key, value, low=0)
        elif isinstance(value, numbers.Real):
            values[key] = float(validation.array(key, value))
        else:
            raise ValueError(f"{key} must be a number, got {value!r:.80}.")
    problem = builder(name)(**values)
    problem.origin = {"name": name, "parameters": values}
    return problem


def named_in(outline: Outline) -> Problem | None:
    """The catalogue's problem that a stored u was made for, unless it has changed or gone."""
    if not outline.origin:
        return None
    try:
        problem = get(outline.origin["name"], **outline.origin["parameters"])
        outline.require_same_start(problem.equation)
    except ValueError:
        return None
    return problem if outline.may_be_of(problem.equation) else None
