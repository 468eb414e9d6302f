"""The softened form under the regression loss, for kinks that cannot have a residual.

That is where the equation is too stiff, or its domain or reward is too rough. It pools the noise
of whole paths, and needs no derivative of u beyond the first.
"""

from fbsnns.analysis.analysis import Analysis
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import Recipe
from fbsnns.methods.regression import Regression
from fbsnns.methods.softened import SoftenedForm, needs_kinks


class Pooled(Regression):
    defaults = Recipe("auto", "pooled", 32, 3, 32, 24, 6000, rate=2e-2)
    form = SoftenedForm

    def refusal(self, analysis: Analysis, own_network: bool) -> str | None:
        return needs_kinks(analysis, own_network)

    def describe(self, blueprint: Blueprint) -> str:
        return f"method {self.name} (the payoff has a kink or a jump, which is softened)"
