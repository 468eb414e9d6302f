"""One method a file. `auto` takes the first here that suits the equation."""

import keras

from fbsnns.methods.ansatz import Form
from fbsnns.methods.base import Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.dated import DatedForm
from fbsnns.methods.euler import Euler
from fbsnns.methods.explored import Explored
from fbsnns.methods.pooled import Pooled
from fbsnns.methods.regression import Regression
from fbsnns.methods.residual import AnchoredForm, Residual
from fbsnns.methods.softened import Softened, SoftenedForm
from fbsnns.methods.wrapped import sheet_of

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Euler(),
        Explored(),
        Residual(),
        Softened(),
        Pooled(),
        Regression(),
    )
}


def form_of(blueprint: Blueprint, network: keras.Model | None) -> Form:
    """The method's own, or the form for dated events. That takes the place of the commonest two."""
    form = METHODS[blueprint.recipe.method].form(blueprint, network)
    if not (sheet := sheet_of(blueprint.features.wrappers)):
        return form
    replaced = network is None and isinstance(form, AnchoredForm | SoftenedForm)
    return DatedForm(blueprint, sheet, None if replaced else form)
