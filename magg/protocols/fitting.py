"""The protocols through which `magg.fit` trains a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pandas as pd

from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..tabular.rows import Array

if TYPE_CHECKING:
    import gpflow
    import tensorflow as tf
    from gpflow.kernels import Kernel
    from gpflow.likelihoods import Likelihood


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """How a fit went. `magg.fit` returns one, and `magg.plots.history` draws it.

    Args:
        objective: at each step: the bound or the marginal likelihood, plus the log prior.
        converged: whether the objective had levelled off, or a sampler's chains agreed.
        method: the optimiser or sampler, in words.
        seconds: that it took. `magg.fit` sets it.

    Examples:
        >>> History(np.array([-90.0, -12.0, -11.9]), True, "L-BFGS")
        History(L-BFGS: converged after 3 steps, 0.0 s)
    """

    objective: Array
    converged: bool
    method: str
    seconds: float = 0.0

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.objective)

    def _repr_html_(self) -> str:
        last = f"{self.objective[-1]:,.1f}" if self.steps else ""
        facts = {"method": self.method, "converged": self.converged, "steps": self.steps}
        facts |= {"seconds": f"{self.seconds:.1f}", "last objective": last}
        return pd.DataFrame([facts]).to_html(index=False)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "stopped"
        return f"History({self.method}: {outcome} after {self.steps} steps, {self.seconds:.1f} s)"


class SelfFitting(Protocol):
    """A model that needs no optimiser, such as a sampler or one in closed form.

    Examples:
        >>> import magg
        >>> from magg.protocols import History, Model
        >>> class OverallMean(Model):
        ...     def train(self, bags, *, steps, seed):
        ...         self.mean = bags.y.mean()
        ...         return History(np.zeros(1), True, "an average")
        >>> _ = magg.fit(model := OverallMean(), magg.BagData.from_arrays([[1], [5]], [2.0, 4.0]))
        >>> model.mean
        3.0
    """

    def train(self, bags: BagData, *, steps: int | None, seed: int) -> History:
        """Fit to some observed `bags`, in place. `steps` and `seed` are those of `magg.fit`."""


State = dict[str, Any]  # numbers, texts, arrays and containers of them


class Sampler(SelfFitting, Protocol):
    """A model that draws chains. `magg.fit` keeps checkpoints of them; the report shows them.

    Examples:
        >>> import magg
        >>> from magg.protocols import supports
        >>> counts = magg.BagData.from_arrays([[1], [2], [3]], [40, 80, 90], kind="count")
        >>> supports(magg.MaxAndSmooth(counts, field="none"), Sampler) is not None
        True
    """

    def resume(
        self, state: State, keep: Callable[..., None], *, steps: int | None, seed: int
    ) -> History:
        """Sample as `train` does, with its `steps` and `seed`, from a `state` that starts empty.

        Wherever it could stop, it passes `keep` a function that gives its state; and with
        `now=True` when it does stop, after Ctrl-C too.
        """

    def checkpoint_settings(self) -> list[object]:
        """What a checkpoint must agree on, beside the data, by its `repr`."""

    def traces(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each quantity, the worst mixed first."""


class Objective(NamedTuple):
    """What L-BFGS maximises for an `Optimisable` model.

    Attributes:
        method: its name in a `History`.
        function: gives the tensor that is to be maximised.
        variables: the TensorFlow variables that are changed to do so.
        finish: called at the best point, after Ctrl-C too. Default: it does nothing.

    Examples:
        >>> import tensorflow as tf
        >>> slope = tf.Variable(1.0, dtype=tf.float64)
        >>> float(Objective("least squares", lambda: -((slope - 3) ** 2), [slope]).function())
        -4.0
    """

    method: str
    function: Callable[[], tf.Tensor]
    variables: Sequence[tf.Variable]
    finish: Callable[[], None] = lambda: None


class Optimisable(Protocol):
    """A `gpflow.Module` that L-BFGS fits, with checkpoints, callbacks and TensorBoard.

    Examples:
        >>> import magg
        >>> from magg.protocols import require
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> require(model, Optimisable).training_objective(bags).function().shape
        TensorShape([])
    """

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        """Settle what is not optimised, for the `bags`, `scale` and `seed` of `magg.fit`."""

    def training_objective(self, bags: BagData) -> Objective:
        """What is to be maximised on these `bags`."""

    def checkpoint_settings(self) -> list[object]:
        """What a checkpoint must agree on, beside the data and the parameters, by its `repr`."""


class Variational(Optimisable, Protocol):
    """What natural-gradient steps on minibatches use. To have it, derive from `VBAgg`."""

    kernel: Kernel
    likelihood: Likelihood
    inducing_variable: Any
    q_mu: gpflow.Parameter
    q_sqrt: gpflow.Parameter
    num_data: int | None
    precision: str
    link_first: bool
    detail: Any

    @property
    def units(self) -> Scaling: ...
    @property
    def standard(self) -> Any: ...
    def structure(self, width: int, matched: bool) -> tuple[list[Any], list[Any]]: ...
    def observations(self, responses: Any) -> Any: ...
    def likelihood_of(self, target: str) -> Likelihood: ...
    def place(self, Z: Array | list[Array]) -> None: ...
    def summarise(self, bags: BagData) -> Any: ...
    def project(self, batch: Any) -> Any: ...
    def whitened_q(self) -> tuple[tf.Tensor, tf.Tensor]: ...
    def hyperparameter_variables(self) -> list[tf.Variable]: ...
    def log_prior_density(self) -> tf.Tensor: ...
