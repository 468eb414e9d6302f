"""FBSNN: the Keras model."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import keras
import numpy as np
import tensorflow as tf

from fbsnns import problems
from fbsnns.analysis.analysis import Analysis, analyse
from fbsnns.backend import archives, compilation, devices, formats, validation
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checking import uses_xla
from fbsnns.equation import audit
from fbsnns.equation.equation import Equation
from fbsnns.equation.outline import Outline
from fbsnns.methods import METHODS, form_of
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.base import Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.euler import Discretisation
from fbsnns.methods.gauss_newton import GaussNewton
from fbsnns.methods.optimizers import SOAP
from fbsnns.methods.paper import PaperModel
from fbsnns.methods.recipe import Recipe
from fbsnns.problem import Problem, accepted
from fbsnns.training import building, configs, feeding, fitting, freezing, guards
from fbsnns.training.guards import Guard, StepLimit, patience_after
from fbsnns.training.rates import rate_callbacks, steps_to_changes
from fbsnns.training.step import PaperStep, Progress, TrainingStep
from fbsnns.value import outputs, serving
from fbsnns.value.function import ValueFunction

_NO_DATA = (
    "An FBSNN has no data to {}: every step's loss is already on fresh paths. Monitor "
    '"loss", call predict((t, x)) for values, or use fbsnns.solve for an error bound.'
)


def warn_of_refit() -> None:
    warnings.warn(
        "This version of fbsnns no longer trains the form of u that was stored. Today's form is "
        "fitted to the stored u by least squares, and its training starts from there.",
        RuntimeWarning,
        stacklevel=3,
    )


@keras.saving.register_keras_serializable("fbsnns")
class FBSNN(PaperModel):
    """One network for u(t, x). Calling it on (t, x) gives {"u": (n, 1), "du": (n, d)}.

    For a control problem it gives "control" (n, m) too, and with early exercise "stop" (n, 1).
    Each event that has a choice adds "take" and its place in the list, counted from 1.
    For a family, a third input maps names of parameters to (n, 1), and "du_t" and "du_" with
    each name are u's sensitivities.

    Args:
        problem: The equation.
        recipe: "auto", or "paper" for Raissi's set-up.
        seed: Fixes the first weights and all noise.
        network: A Keras model with one output, in place of the recipe's layers.
        effort: Scales the number of steps that `fit()` takes, and its schedule.
        method: The name of a method, to overrule what "auto" sees in the payoff.
        paths: Paths in a step, over all replicas.
        time_steps: Time steps in a path.
        width: The units in each hidden layer of the recipe's own network.
        depth: The number of its hidden layers.
        terminal_gradient: Whether the paper's loss includes Σ‖Z(T) − Dg‖², as its code does.
        dtype: "float32" or "float64". The default is float32, unless a state is too large
            beside its moves for that. Keras's global policy is ignored.
    """

    steps_per_execution: int

    @quietly()
    def __init__(
        self,
        problem: Problem,
        recipe: str = "auto",
        seed: int = 0,
        network: keras.Model | None = None,
        *,
        effort: float = 1.0,
        method: str | None = None,
        paths: int | None = None,
        time_steps: int | None = None,
        width: int | None = None,
        depth: int | None = None,
        terminal_gradient: bool = True,
        dtype: Any = None,
        name: str = "fbsnn",
    ) -> None:
        seed, own = validation.integer("seed", seed, low=0), network is not None
        given: Any = problem  # `from_config` passes a blueprint, or less if its form is gone.
        if isinstance(given, Outline):
            blueprint, known, analysis = given, None, None
        else:
            dtype, known = building.precision(problem, dtype, own), problem
            sizes = {"paths": paths, "time_steps": time_steps, "width": width, "depth": depth}
            blueprint, analysis = building.plan(
                problem, recipe, method, effort, terminal_gradient, own, **sizes
            )
            if self._has_own_loss and blueprint.recipe.gauss_newton:  # That needs the residuals.
                blueprint = building.for_gradients(blueprint, analysis)
        super().__init__(name=name, dtype=dtype)
        self.seed, self._problem, self._analysis = seed, known, analysis
        self.failure: str | None = None
        self.progress = Progress()
        self.step: TrainingStep | PaperStep | None = None
        self.train_function: Any = None
        self._xla = self._own_optimizer = True
        self._asked_xla: bool | str = "auto"
        self._freezer = freezing.Freezer()
        # A model that was saved with a form that is gone has no layers, but only these two.
        self._formless: Outline | None = None
        self._stored: ValueFunction | None = None
        if isinstance(blueprint, Blueprint):
            self._build_u(blueprint, network)
        else:
            self._formless = blueprint
        self.built = True

    def _build_u(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        chosen = METHODS[blueprint.recipe.method]
        form = form_of(blueprint, network)
        self.hold(Ansatz(form, self.seed, network, chosen.pointwise, dtype=self.dtype, name="u"))

    def hold(self, u: Ansatz) -> None:
        """Take these layers for u, in a model that has none."""
        self.u, self._formless, self._stored = u, None, None

    @property
    def has_form(self) -> bool:
        """Whether its weights can be trained. If not, `compile` fits new ones to its u."""
        return not (self._formless or self.u.form.retired)

    @property
    def outline(self) -> Outline:
        return self._formless or self.blueprint

    def frozen(self) -> ValueFunction:
        """u with its present weights, as a function that needs none of the training code."""
        if not self._formless:
            return self._freezer(self.u, self.seed, self._xla)
        if self._stored is None:
            raise ValueError(
                "This is a clone of a model whose form of u is no longer trained, so it holds no "
                "u. Build a new model with FBSNN(problem)."
            )
        return self._stored

    @property
    def blueprint(self) -> Blueprint:
        return self.u.form.blueprint

    @property
    def recipe(self) -> Recipe:
        return self.blueprint.recipe

    @property
    def method(self) -> Method:
        return METHODS[self.recipe.method]

    @property
    def problem(self) -> Problem | None:
        """The equation. A loaded model has none, unless it is from the catalogue: assign it."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self.adopt(problem)

    def adopt(self, problem: Problem, analysis: Analysis | None = None) -> None:
        """Take a problem again, with its analysis if that has been made."""
        if self._formless:
            self._formless.confirms(accepted(problem))
        else:
            self.u.form.blueprint = building.matched(self.blueprint, problem, self.dtype)
        if analysis or problem is not self._problem:
            self._analysis = analysis
        self._problem, self.step, self.train_function = problem, None, None

    def rebuilt(self, blueprint: Any, dtype: str) -> "FBSNN":
        """An untrained model of the same problem. It shares a network that the user supplied."""
        network = None if self.u.own_layers else self.u.net
        other = FBSNN(blueprint, seed=self.seed, network=network, dtype=dtype)
        other.adopt(self.require_problem(), self.analysis())
        return other

    def with_recipe(self, recipe: Recipe) -> "FBSNN":
        return self.rebuilt(dataclasses.replace(self.blueprint, recipe=recipe), self.dtype)

    def fit_to(self, stored: ValueFunction) -> None:
        """Fit the weights to another u, by least squares."""
        fitting.fit_to(stored, self.u, self.analysis().numerics, self.distribute_strategy)

    def _renew(self) -> None:
        """Replace a form that is gone by today's, fitted to the same u."""
        stored, problem = self.frozen(), self.require_problem()
        warn_of_refit()
        settings = stored.facts.recipe, None, stored.facts.effort, True, False
        blueprint, self._analysis = building.plan(problem, *settings)
        if not self._formless:  # Keras would keep its weights even after `del`.
            self._tracker.untrack(self.u)
        with self.distribute_strategy.scope():
            self._build_u(dataclasses.replace(blueprint, recipe=blueprint.recipe.warmed()), None)
        self.progress.variable.assign(0)
        self.fit_to(stored)

    def analysis(self) -> Analysis:
        """What was measured on the problem. A loaded model measures it when first asked.

        It is no property, for Keras reads every property whenever it saves or loads.
        """
        if self._analysis is None:
            self._analysis = analyse(self.equation)
        return self._analysis

    def require_problem(self) -> Problem:
        if self._problem is None:
            raise ValueError(
                "A saved or cloned model holds none of your Python, so it can only evaluate. To "
                "train, check or draw paths, supply the problem again: model.problem = problem."
            )
        return self._problem

    @property
    def equation(self) -> Equation:
        return self.require_problem().equation

    @property
    def sde(self) -> Discretisation:  # type: ignore[override]
        if self.method.loss:
            raise ValueError('The Euler-Maruyama loop belongs to recipe="paper".')
        return Discretisation(
            self.equation, self.analysis, self.u, self.seed, self.progress.variable
        )

    @property
    def _has_own_loss(self) -> bool:
        return type(self).compute_loss is not FBSNN.compute_loss

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        """Override it to train on another loss.

        Under the paper's recipe, x is the Brownian increments, (paths, time steps, k). Under
        `auto` it is a batch of the method's own, which is only to be passed on to this function.
        """
        if isinstance(step := self._step(), TrainingStep):
            return step.methods_loss(x).objective
        return super().compute_loss(tf.cast(x, self.dtype))

    def _step(self) -> TrainingStep | PaperStep:
        if self.step is None and self.method.loss:
            own = self.compute_loss if self._has_own_loss else None
            with self.distribute_strategy.scope():
                self.step = TrainingStep(
                    self.analysis(), self, self.method.loss, self.uses_xla(), own
                )
        elif self.step is None:
            xla = self._compiles_whole_steps() and self.uses_xla()
            self.step = PaperStep(functools.partial(PaperModel.train_step, self), xla)
        return self.step

    def _compiles_whole_steps(self) -> bool:
        """For the paper's recipe. On a CPU, XLA's sine is slower, so there it must be asked for."""
        if self.method.loss or self.distribute_strategy.num_replicas_in_sync > 1:
            return False
        return self._xla and (self._asked_xla != "auto" or devices.is_accelerator())

    def uses_xla(self) -> bool:
        """Whether XLA is wanted, and has kernels for all that the user wrote."""
        return uses_xla(self.equation, self.frozen())

    def __call__(self, inputs: Any, **options: Any) -> dict[str, tf.Tensor]:
        return super().__call__(feeding.by_label(inputs, self.outline), **options)

    def call(self, inputs: tuple[Any, ...]) -> dict[str, tf.Tensor]:
        u = self.frozen() if self._formless else self.u
        with strict_arithmetic():
            return outputs.outputs(
                u, self.outline, *outputs.points(inputs, self.outline, self.dtype)
            )

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        x = feeding.by_label(x, self.outline)
        if self.dtype == "float64" and (batches := feeding.in_float64(x, batch_size or 32)):
            x, batch_size = batches, None
        with strict_arithmetic():
            return super().predict(x, batch_size, *args, **kwargs)

    def predict_on_batch(self, x: Any) -> Any:
        with strict_arithmetic():
            return super().predict_on_batch(feeding.by_label(x, self.outline))

    def evaluate(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(_NO_DATA.format("evaluate on"))

    test_on_batch = evaluate

    def compile(self, optimizer: Any = None, jit_compile: Any = "auto", **kwargs: Any) -> None:
        """With no `optimizer`, the recipe's own, and its schedule. Yours keeps its own rate."""
        if kwargs.get("loss") is not None or kwargs.get("metrics"):
            raise ValueError("compile takes no loss or metrics: the recipe fixes the loss.")
        if not self.has_form:
            self._renew()
        self._own_optimizer, self._asked_xla, self.step = optimizer is None, jit_compile, None
        self._xla = bool(jit_compile) and compilation.keras_allows_xla(self.u)
        if self._compiles_whole_steps():  # The host then need not wait for each step's logs.
            kwargs.setdefault("steps_per_execution", self.recipe.steps_per_epoch)
        with self.distribute_strategy.scope():
            optimizer = self.method.optimizer(self.recipe) if optimizer is None else optimizer
            if isinstance(optimizer, SOAP | GaussNewton):
                optimizer.xla = self._xla and compilation.has_xla()
            # The step decides for itself which of its parts XLA compiles.
            super().compile(optimizer, jit_compile=False, auto_scale_loss=False, **kwargs)
            if not self.optimizer.built:
                self.optimizer.build(self.trainable_variables)
        self._traced_execution = self.steps_per_execution

    @property
    def metrics(self) -> list[Any]:
        return []  # The logs are the last step's own.

    def make_train_function(self, force: bool = False) -> None:
        if self.train_function is None or force:
            super().make_train_function(force=True)
            run: Any = self.train_function
            # The logs have a leading axis for the sake of many workers. Callbacks want numbers.
            self.train_function = lambda data: {k: v.numpy().item() for k, v in run(data).items()}

    def train_step(self, data: tf.Tensor) -> dict[str, tf.Tensor]:
        return self._step()(self.optimizer, data)

    def train_on_batch(self, x: Any = None, *, return_dict: bool = False) -> Any:
        """One step, on fresh paths or on noise as in `fit`. Returns the loss and Y0."""
        logs = self.fit(x, epochs=1, steps_per_epoch=1, verbose=0).history
        logs = {key: logs[key][0] for key in ("loss", "y0")}
        return logs if return_dict else list(logs.values())

    def fit(
        self,
        x: Any = None,
        *,
        epochs: int | None = None,
        steps_per_epoch: int | None = None,
        initial_epoch: int = 0,
        callbacks: list[keras.callbacks.Callback] | None = None,
        verbose: Any = "auto",
        validation_data: None = None,
        validation_split: float = 0.0,
    ) -> keras.callbacks.History:
        """Train on fresh paths. Without `epochs`, run what is left of the recipe.

        `x` replaces the random paths: standard normal numbers (paths, time steps, k), which
        every step then uses. After a NaN, training stops, warns and sets `failure`.
        """
        if validation_data is not None or validation_split:
            raise ValueError(_NO_DATA.format("validate on"))
        history = self.fit_quietly(x, epochs, steps_per_epoch, initial_epoch, callbacks, verbose)
        if self.failure:
            warnings.warn(self.failure, RuntimeWarning, stacklevel=2)
        return history

    @quietly()
    def fit_quietly(
        self,
        x: Any = None,
        epochs: int | None = None,
        steps_per_epoch: int | None = None,
        initial_epoch: int = 0,
        callbacks: Any = None,
        verbose: Any = 0,
        until: int | None = None,
    ) -> keras.callbacks.History:
        """`fit` without its warning. `until` replaces the recipe's number of steps."""
        equation, theirs = self.equation, tf.nest.flatten(callbacks or [])
        if x is not None and equation.instants:
            raise ValueError("fit takes no noise of yours for a problem with events. Leave x out.")
        if not self.compiled:
            self.compile()
        theirs_first = not (isinstance(self.optimizer, GaussNewton) or self.progress.count)
        if self.recipe.gauss_newton and theirs_first:
            self.u.form.blueprint = building.for_gradients(self.blueprint, self.analysis())
        if steps_per_epoch is None:
            steps_per_epoch = self.recipe.steps_per_epoch if x is None else 1
        span = feeding.epochs_of(
            self.optimizer, until or self.recipe.steps, epochs, steps_per_epoch, initial_epoch
        )
        data = feeding.dataset(x, equation.diffusion.motions, self.distribute_strategy)
        stages = self.method.stages(self.recipe) if self._own_optimizer else []
        ours = [Guard(), StepLimit(span.steps), *rate_callbacks(self.optimizer, stages, theirs)]
        self._step()
        # Keras runs whole executions, even past an epoch's end, and keeps a backup's first epoch.
        asked, self._initial_epoch = self.steps_per_execution, None
        self.steps_per_execution = span.execution(
            asked, steps_to_changes(self.optimizer, ours + theirs)
        )
        if self.steps_per_execution != self._traced_execution:
            self.train_function, self._traced_execution = None, self.steps_per_execution
        early = self.method.homotopy_steps(self.blueprint) - self.progress.count
        try:
            with (
                strict_arithmetic(),
                audit.naming_failures(equation),
                patience_after(span.epoch_after(early), theirs),
            ):
                return super().fit(
                    data,
                    epochs=span.epochs,
                    steps_per_epoch=steps_per_epoch,
                    initial_epoch=span.initial_epoch,
                    callbacks=[*ours, *theirs],
                    verbose=verbose,
                    shuffle=False,
                )
        finally:
            self.steps_per_execution = asked

    @quietly()
    def export(self, filepath: Any, format: str = "tf_saved_model", verbose: bool = False) -> None:
        """Write a SavedModel whose `serving_default` maps `t` and `x` to `u` and `du`."""
        validation.choice("format", format, ("tf_saved_model",))
        serving.export(self.frozen(), filepath)
        if verbose:
            print(f"Saved a SavedModel at {filepath}")

    def save_assets(self, folder: str) -> None:
        archives.write(Path(folder, "u.npz"), self.frozen().to_contents())

    def load_assets(self, folder: str) -> None:
        if self._formless:
            self._stored = ValueFunction.from_contents(archives.read(Path(folder, "u.npz")))

    def restored(self, u: ValueFunction, state: Sequence[np.ndarray]) -> "FBSNN":
        """This model, with the weights of a checkpoint."""
        if self._formless:
            self._stored = u
        else:
            guards.restore(self, state)
        return self

    def save_own_variables(self, store: Any) -> None:
        store["progress"] = self.progress.variable.numpy()
        if self.has_form:
            store["tilt"] = self.u.tilt.variable.numpy()

    def load_own_variables(self, store: Any) -> None:
        stored = {name: store[name][()] for name in store.keys()}  # noqa: SIM118
        self.progress.variable.assign(stored.get("progress", 0))
        if "tilt" in stored and not self._formless:
            self.u.tilt.variable.assign(stored["tilt"])

    def get_config(self) -> dict[str, Any]:
        config = {"name": self.name, "dtype": self.dtype, "seed": self.seed, "network": None}
        if not self.has_form:
            return config | {"blueprint": configs.outline_config(self.outline)}
        if not self.u.own_layers:
            config["network"] = keras.saving.serialize_keras_object(self.u.net)
        blueprint = configs.to_config(self.blueprint, self.frozen().policy, self.dtype)
        return config | {"blueprint": blueprint}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FBSNN":
        stored, options = config["blueprint"], {k: config[k] for k in ("name", "dtype", "seed")}
        if not formats.is_current("This model", stored.get("format")):
            return formats.migrations().model_from(config, cls)
        outline: Any = Outline.from_fields(stored)
        if configs.has_form(stored):
            outline, network = configs.from_config(stored), config["network"]
            options["network"] = network and keras.saving.deserialize_keras_object(network)
        model = cls(outline, **options)
        model._problem = problems.named_in(outline)  # noqa: SLF001
        return model

    def get_compile_config(self) -> dict[str, Any] | None:
        if not self.compiled:
            return None
        optimizer = keras.saving.serialize_keras_object(self.optimizer)
        return {"optimizer": optimizer, "own": self._own_optimizer, "jit_compile": self._asked_xla}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        if self.has_form:
            optimizer = keras.saving.deserialize_keras_object(config["optimizer"])
            self.compile(optimizer, config["jit_compile"])
            self._own_optimizer = config["own"]
