"""FBSNN: the Keras model."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns import accuracy, graphs, recipes, validation
from fbsnns.blueprint import Blueprint
from fbsnns.callbacks import Guard, SteppedLearningRate
from fbsnns.derivatives import value_and_gradient
from fbsnns.networks import Ansatz, network_compiles
from fbsnns.optimizers import SOAP, QuadraticDecay
from fbsnns.problem import Problem
from fbsnns.survey import survey
from fbsnns.training import Step


@keras.saving.register_keras_serializable("fbsnns")
class FBSNN(keras.Model):
    """One network for u(t, x). Calling it on (t, x) gives {"u": (n, 1), "du": (n, d)}.

    For a control problem it gives "control" (n, m) too.

    Args:
        problem: The equation.
        recipe: "auto", or "paper" for Raissi's set-up.
        seed: Fixes the first weights and all noise.
        network: A Keras model with one output, in place of the recipe's layers.
        effort: Scales the number of steps that `fit()` takes, and its schedule.
        method: "residual" or "regression", to overrule what "auto" sees in the payoff.
        paths: Paths in a step, over all replicas.
        time_steps: Time steps in a path.
        terminal_gradient: Whether the paper's loss includes Σ‖Z(T) − Dg‖², as its code does.
        dtype: "float32" or "float64". Keras's global policy is ignored.
    """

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
        terminal_gradient: bool = True,
        dtype: Any = "float32",
        name: str = "fbsnn",
    ) -> None:
        with contextlib.suppress(TypeError):
            dtype = tf.as_dtype(dtype).name
        super().__init__(name=name, dtype=validation.choice("dtype", dtype, ("float32", "float64")))
        self.seed = validation.integer("seed", seed, low=0)
        self.failure: str | None = None
        self._xla = self._own_optimizer = True
        self._problem: Problem | None = None
        self._step: Step | None = None
        self.train_function: Any = None
        if isinstance(problem, Blueprint):
            self._assemble(problem, network)
            return
        self._accept(problem)
        recipes.check_options(problem, recipe, method, effort, paths, time_steps)
        with graphs.strict_arithmetic():
            seen = survey(problem, self.dtype)
        method = method or ("residual" if seen.smooth else "regression")
        chosen = recipes.choose(
            problem,
            "euler" if recipe == "paper" else method,
            effort,
            seen.refinement,
            paths=paths and int(paths),
            time_steps=time_steps and int(time_steps),
            terminal_gradient=bool(terminal_gradient),
        )
        self._assemble(Blueprint.of(problem, chosen, seen.smooth, seen.refinement), network)
        self.u.adapt(seen)

    def _accept(self, problem: Problem) -> None:
        if not isinstance(problem, Problem):
            hint = f" Use fbsnns.problems.get({problem!r})." if isinstance(problem, str) else ""
            raise TypeError(f"problem must be a fbsnns.Problem, got {problem!r:.80}.{hint}")
        for function in problem._functions:
            function.require(self.dtype)
        self._problem, self._step, self.train_function = problem, None, None

    def _assemble(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        self._blueprint, recipe = blueprint, blueprint.recipe
        self.u = Ansatz(
            recipe.method,
            len(blueprint.x0),
            blueprint.horizon,
            blueprint.terminal,
            recipe.width,
            recipe.depth,
            self.seed,
            network,
            dtype=self.dtype,
            name="u",
        )
        self.built = True

    @property
    def recipe(self) -> recipes.Recipe:
        return self._blueprint.recipe

    @property
    def problem(self) -> Problem | None:
        """The equation. A loaded model has none, unless it is from the catalogue: assign it."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if isinstance(problem, Problem):
            self._blueprint = self._blueprint.matched(problem, self.dtype)
        self._accept(problem)
        self.u.terminal = problem.terminal

    @property
    def _steps_taken(self) -> int:
        return int(self.optimizer.iterations.numpy())

    def _description(self) -> str:
        recipe, smooth = self.recipe, self._blueprint.smooth
        text = f"recipe {recipe.name}, method {recipe.method}"
        if recipe.name == "auto":
            text += " (the payoff is smooth)" if smooth else " (the payoff has a kink or a jump)"
        return f"{text}, dimension {self.u.dim}"

    def _require_problem(self) -> Problem:
        if self._problem is None:
            raise ValueError(
                "A saved model holds none of your Python, so it can only evaluate. To train or to "
                "draw paths, supply the problem again: model.problem = problem."
            )
        return self._problem

    def call(self, inputs: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
        dim = self.u.dim
        if not isinstance(inputs, tuple | list) or len(inputs) != 2:
            raise ValueError(f"The input must be a pair (t, x), of shapes (n, 1) and (n, {dim}).")
        t, x = (tf.cast(value, self.dtype) for value in inputs)
        if not x.shape.is_compatible_with((None, dim)):
            raise ValueError(f"x must have shape (n, {dim}), got {x.shape}.")
        t = tf.broadcast_to(tf.reshape(t, (-1, 1)), (tf.shape(x)[0], 1))
        with graphs.strict_arithmetic():
            y, z = value_and_gradient(self.u, t, x)
            if self._blueprint.policy:
                return {"u": y, "du": z, "control": self._blueprint.policy(t, x, z)}
        return {"u": y, "du": z}

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with graphs.strict_arithmetic():
            return super().predict(*args, **kwargs)

    def compile(self, optimizer: Any = None, jit_compile: Any = "auto", **kwargs: Any) -> None:
        """With no `optimizer`, the recipe's own, and its schedule. Yours keeps its own rate."""
        if kwargs.get("loss") is not None or kwargs.get("metrics"):
            raise ValueError("compile takes no loss or metrics: the recipe fixes the loss.")
        self._own_optimizer, self._xla, self._step = optimizer is None, bool(jit_compile), None
        with self.distribute_strategy.scope():
            if optimizer is None and self.recipe.method == "euler":
                optimizer = keras.optimizers.Adam(self.recipe.rate, epsilon=1e-8)
            elif optimizer is None:
                rate = QuadraticDecay(self.recipe.rate, self.recipe.steps)
                optimizer = SOAP(rate, global_clipnorm=1.0)
            # XLA goes around the loss alone, so that the noise is the same without it.
            super().compile(optimizer, jit_compile=False, auto_scale_loss=False, **kwargs)
            if not self.optimizer.built:
                self.optimizer.build(self.trainable_variables)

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
        return self._step(self.optimizer, data)  # type: ignore[misc]

    def fit(
        self,
        x: Any = None,
        *,
        epochs: int | None = None,
        steps_per_epoch: int | None = None,
        initial_epoch: int = 0,
        callbacks: list[keras.callbacks.Callback] | None = None,
        verbose: Any = "auto",
    ) -> keras.callbacks.History:
        """Train on fresh paths. Without `epochs`, run what is left of the recipe.

        `x` replaces the random paths: standard normal numbers (paths, time steps, k), which
        every step then uses. After a NaN, training stops, warns and sets `failure`.
        """
        history = self._fit(x, epochs, steps_per_epoch, initial_epoch, callbacks, verbose)
        if self.failure:
            warnings.warn(self.failure, RuntimeWarning, stacklevel=2)
        return history

    def _fit(
        self,
        x: Any = None,
        epochs: int | None = None,
        steps_per_epoch: int | None = None,
        initial_epoch: int = 0,
        callbacks: Any = None,
        verbose: Any = "auto",
    ) -> keras.callbacks.History:
        problem = self._require_problem()
        if not self.compiled:
            self.compile()
        if steps_per_epoch is None:
            steps_per_epoch = self.recipe.steps_per_epoch if x is None else 1
        validation.integer("steps_per_epoch", steps_per_epoch)
        if epochs is None:
            done = self._steps_taken
            initial_epoch = initial_epoch or done // steps_per_epoch
            epochs = initial_epoch + max(0, math.ceil((self.recipe.steps - done) / steps_per_epoch))
        validation.integer("epochs", epochs, low=0)
        data = self._dataset(x, problem.diffusion.motions)
        if self._step is None:
            with self.distribute_strategy.scope():
                self._step = Step(problem, self.u, self.recipe, self.seed, self._compiles())
        ours: list[keras.callbacks.Callback] = [Guard()]
        if self._own_optimizer and self.recipe.method == "euler":
            ours.append(SteppedLearningRate(self.recipe.stages))
        with graphs.strict_arithmetic():
            return super().fit(
                data,
                epochs=epochs,
                steps_per_epoch=steps_per_epoch,
                initial_epoch=initial_epoch,
                callbacks=[*ours, *tf.nest.flatten(callbacks or [])],
                verbose=verbose,
                shuffle=False,
            )

    def _dataset(self, noise: Any, motions: int) -> tf.data.Dataset:
        replicas = self.distribute_strategy.num_replicas_in_sync
        rows = np.zeros(replicas) if noise is None else validation.array("x", noise)
        if noise is not None and (rows.shape[2:] != (motions,) or len(rows) % replicas):
            raise ValueError(
                f"x must be noise of shape (paths, time steps, {motions}), with paths a multiple "
                f"of the {replicas} replicas; got {rows.shape}."
            )
        options = tf.data.Options()
        options.autotune.enabled = False  # Its thread can take ten seconds to stop.
        options.experimental_distribute.auto_shard_policy = (
            tf.data.experimental.AutoShardPolicy.DATA
        )
        return tf.data.Dataset.from_tensors(rows).repeat().with_options(options)

    def _compiles(self) -> bool:
        """Whether XLA is wanted, and has kernels for all that the user wrote."""
        functions = self._require_problem()._functions
        usable = self._xla and all(function.compiles for function in functions)
        return usable and (self.u.own_layers or network_compiles(self.u))

    def _sample(self, paths: int, steps: int, seed: int) -> accuracy.Sample:
        refinement = self._blueprint.refinement
        return accuracy.sample(self._require_problem(), self.u, paths, steps, seed, refinement)

    def _state(self) -> list[np.ndarray]:
        return [variable.numpy() for variable in (*self.u.weights, *self.optimizer.variables)]

    def _restore(self, state: list[np.ndarray]) -> None:
        for variable, value in zip(
            (*self.u.weights, *self.optimizer.variables), state, strict=True
        ):
            variable.assign(value)

    def export(self, filepath: Any, format: str = "tf_saved_model", verbose: bool = False) -> None:
        """Write a SavedModel whose `serving_default` maps `t` and `x` to `u` and `du`."""
        validation.choice("format", format, ("tf_saved_model",))
        specs = [
            tf.TensorSpec((None, width), self.dtype, name)
            for name, width in (("t", 1), ("x", self.u.dim))
        ]
        serve: Callable[..., Any] = tf.function(
            lambda t, x: self.call((t, x)), input_signature=specs, autograph=False
        )
        # Only what `serve` reads is stored, which includes variables in the user's functions.
        module = tf.Module()
        module.serve, module.weights = serve, list(serve.get_concrete_function().variables)  # type: ignore[attr-defined]
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(module, str(filepath), {"serving_default": serve}, options)
        if verbose:
            print(f"Saved a SavedModel at {filepath}")

    def get_config(self) -> dict[str, Any]:
        network = None if self.u.own_layers else keras.saving.serialize_keras_object(self.u.net)
        return {
            "name": self.name,
            "dtype": self.dtype,
            "seed": self.seed,
            "network": network,
            "blueprint": self._blueprint.to_config(self.dtype),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FBSNN":
        blueprint = Blueprint.from_config(config["blueprint"])
        network = config["network"] and keras.saving.deserialize_keras_object(config["network"])
        options = {key: config[key] for key in ("name", "dtype", "seed")}
        model = cls(blueprint, network=network, **options)  # type: ignore[arg-type]
        model._problem = blueprint.catalogue_problem()
        return model

    def get_compile_config(self) -> dict[str, Any] | None:
        if not self.compiled:
            return None
        optimizer = keras.saving.serialize_keras_object(self.optimizer)
        return {"optimizer": optimizer, "own": self._own_optimizer, "xla": self._xla}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(keras.saving.deserialize_keras_object(config["optimizer"]), config["xla"])
        self._own_optimizer = config["own"]
