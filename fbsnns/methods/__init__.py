"""One method a file. `auto` takes the first here that suits the equation."""

from fbsnns.methods.base import Method
from fbsnns.methods.euler import Euler
from fbsnns.methods.explored import Explored
from fbsnns.methods.pooled import Pooled
from fbsnns.methods.regression import Regression
from fbsnns.methods.residual import Residual
from fbsnns.methods.softened import Softened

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
