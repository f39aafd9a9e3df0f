"""What a model can do. Fitting, maps, evaluation, the report and saving ask it through these.

A model derives from `Model`. It has an ability if it has the members of that protocol, and needs
only those that it is to be used for. docs/extending.md has an example.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from typing_extensions import get_protocol_members

from .arrays import Array
from .bags.data import BagData
from .bags.layout import Layout, on_plane
from .bags.scaling import Scaling
from .bags.scatter import ScatterPrior
from .errors import InputError, listed
from .expansion import Expansion, Lookup, Part
from .kinds import Link

__all__ = [
    "Diagnosed",
    "History",
    "JointlyMappable",
    "LeaveOneOut",
    "Mappable",
    "Model",
    "Objective",
    "Optimisable",
    "Predictor",
    "Sampler",
    "SelfFitting",
    "Storable",
    "Surface",
    "interval_table",
    "require",
    "supports",
]


class Model:
    """It remembers the bags that it was fitted to, and holds other bags against them."""

    layout: Layout | None = None  # `magg.fit` sets it
    plane: str | None = None  # on which its x and y are measured: that of the first bags it met
    transductive: ClassVar[bool] = False  # whether it must be built with all that it predicts
    # Why it lacks a protocol, with the remedy. This also takes away one that it inherits.
    cannot: ClassVar[Mapping[type, str]] = {}

    def check(self, bags: BagData) -> None:
        """Refuse bags that are not laid out as those that were fitted."""
        if not isinstance(bags, BagData):
            raise InputError(f"These are a {type(bags).__name__}. Give bags, or use predict_f.")
        if self.layout is not None:
            for rows in bags.by_target().values():
                self.layout.check(bags[rows] if len(rows) < len(bags) else bags)

    def aligned(self, bags: BagData) -> BagData:
        """The bags, checked, with the model's bounds, and their x and y measured on its plane."""
        if isinstance(bags, BagData):
            bags = on_plane(bags, self.plane)
        self.check(bags)
        return self.layout.informed(bags) if self.layout else bags

    def training_bags(self, given: BagData | None) -> BagData:
        """The bags to fit, from those that `magg.fit` is given."""
        if given is None:
            name = type(self).__name__
            raise InputError(f"This {name} holds no data. Call magg.fit(model, bags).")
        given.check_informative()
        return on_plane(given, self.plane)

    def description(self, bags: BagData) -> dict[str, str]:
        """For summary.json and the report: its `name`, and perhaps its `likelihood`."""
        return {"name": type(self).__name__}


# ---- Fit me


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """How a fit went."""

    objective: Array  # at each step: the bound or marginal likelihood, plus the log prior
    converged: bool
    method: str
    seconds: float = 0.0  # `magg.fit` sets it

    @property
    def steps(self) -> int:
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
    """A model that needs no optimiser, such as a sampler or one in closed form."""

    def train(self, bags: BagData, *, steps: int | None, seed: int) -> History:
        """Fit to some observed bags, in place."""


State = dict[str, Any]  # numbers, texts, arrays and containers of them


class Sampler(SelfFitting, Protocol):
    """A model that draws chains. `magg.fit` keeps checkpoints of them; the report shows them."""

    def resume(
        self, state: State, keep: Callable[..., None], *, steps: int | None, seed: int
    ) -> History:
        """As `train`, from a state that is empty at first.

        Wherever it could stop, it passes `keep` a function that gives its state; and with
        `now=True` when it does stop, after Ctrl-C too.
        """

    def checkpoint_settings(self) -> list[Any]:
        """What a checkpoint must agree on, beside the data, by its `repr`."""

    def traces(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each quantity, the worst mixed first."""


class Objective(NamedTuple):
    method: str  # its name in a `History`
    function: Callable[[], Any]  # gives the tensor that is to be maximised
    variables: Sequence[Any]
    finish: Callable[[], None] = lambda: None  # called at the best point, after Ctrl-C too


class Optimisable(Protocol):
    """A `gpflow.Module` that L-BFGS fits, with checkpoints, callbacks and TensorBoard."""

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        """Settle what is not optimised, such as the scaling."""

    def training_objective(self, bags: BagData) -> Objective: ...

    def checkpoint_settings(self) -> list[Any]:
        """What a checkpoint must agree on, beside the data and the parameters, by its `repr`."""


class Variational(Optimisable, Protocol):
    """What natural-gradient steps on minibatches use. To have it, derive from `VBAgg`."""

    kernel: Any
    likelihood: Any
    inducing_variable: Any
    q_mu: Any
    q_sqrt: Any
    num_data: int | None
    precision: str

    def place(self, Z: Any) -> None: ...
    def summarise(self, bags: BagData) -> Any: ...
    def as_pieces(self, batch: Any, size: int, jit: bool = False) -> Any: ...
    def project(self, batch: Any) -> Any: ...
    def whitened_q(self) -> tuple[Any, Any]: ...
    def hyperparameter_variables(self) -> list[Any]: ...
    def log_prior_density(self) -> Any: ...


# ---- Predict bags


class Predictor(Protocol):
    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """An `interval_table` of a new observation of each bag; without `noise`, of its mean."""

    def predict_log_density(self, bags: BagData) -> Any:
        """Of each bag's response, in the response's own units: an array or a tensor, [B]."""


class LeaveOneOut(Protocol):
    """Cautions and the report use it in place of fitted values, which flatter a model."""

    bags: BagData  # those that were fitted

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """An `interval_table` of each of them, predicted from the others."""


class Diagnosed(Protocol):
    def fit_scores(self) -> dict[str, float]:
        """Figures of its own for summary.json and the report, such as how well chains mix."""


def interval_table(
    bags: BagData, mean: Array, sd: Array, *, level: float, noise: bool
) -> pd.DataFrame:
    """`observed`, `mean`, `sd`, and the limits of each bag's kind: `lower` and `upper`."""
    lower, upper = np.empty((2, len(bags)))
    for name, rows in bags.by_target().items():
        kind = bags.bounded_kind(name)
        lower[rows], upper[rows] = kind.limits(mean[rows], sd[rows], level, real=noise)
    columns = {"observed": bags.y, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=bags.index)


# ---- Give me a surface


class Surface(ABC):
    """Joint posterior draws of f, as functions that can be evaluated at any pixels.

    Maps, samples and zones are all made from one. `at` may be called from another thread.
    """

    link: Link | None = None  # from f to a pixel's level. Default: the usual one of the kind
    units: Scaling | None = None  # of the inputs that were fitted. Default: those of the mapped
    precision = "float64"  # or "float32", if that is enough for its draws. Under a link it is
    scatter: ScatterPrior | None = None  # the default model's: see docs/concepts.md

    @abstractmethod
    def at(self, X: Array) -> tuple[Array, Array]:
        """f [N, 1 + draws] at pixels [N, D], and the variance [N] that varies pixel by pixel.

        Column 0 is the posterior mean. Both arrays are new, since the caller writes to them.
        """

    def overdispersion(self, bags: BagData) -> float:
        """Under a link: the residual variance of these bags' levels, over the kind's
        `variance_function`. Real cells scatter about the surface to match it; at 0 they do not.
        """
        return 0.0

    def expansion(self, probe: Array) -> Expansion:
        """The same draws as tables, which a device can read. `probe` [1, D] is any pixel.

        By default there is no table, and maps call `at` for each of their tiles.
        """

        def at(X: Array) -> Lookup:
            f, leftover = self.at(X)
            return Lookup(None, leftover, f)

        return Expansion((Part(at),), Scaling(), probe)

    def terms(self, X: Array) -> list[Array]:
        """Only of a `GaussianProcess`: each term of its kernel, from and to standard units."""
        raise NotImplementedError


class Mappable(Protocol):
    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """`bags`, of one target and time, say where f will be wanted.

        With `antithetic`, draws may come in mirrored pairs.
        """


class JointlyMappable(Mappable, Protocol):
    def joint_surface(
        self,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        *,
        antithetic: bool = False,
    ) -> Surface:
        """`posterior_surface`, for one of the targets and times `among` some bags.

        Given generators in the same state, the draws of all of those are joint.
        """


class GaussianProcess(Protocol):
    """A model whose f has a GPflow kernel, which can be taken apart into its terms.

    To have it, derive from `VBAgg` or `AggregatedGPR`.
    """

    kernel: Any
    mean_function: Any
    scaling: Scaling | None

    @property
    def units(self) -> Scaling: ...
    def likelihood_of(self, target: str) -> Any: ...
    def link_for(self, bags: BagData) -> Link: ...
    def posterior(self) -> Any: ...
    def predict_component_means(self, Xnew: Array) -> list[Array]: ...


class Piecewise(Protocol):
    """A model whose posterior has edges, and which blends its pieces for a map of coefficients."""

    def contrasts(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The means and variances [F, N] of `weights` [F, V] times f at inputs [V, N, D]."""


# ---- Store me


class Storable(Protocol):
    def get_state(self) -> dict[str, Any]:
        """Numbers, texts, arrays, containers, bags and GPflow's parts. The layout is added."""

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The model again."""


# ---- Asking

_P = TypeVar("_P")
_ABILITIES: dict[Any, str] = {
    SelfFitting: "be fitted",
    Sampler: "be sampled in chains",
    Optimisable: "be fitted step by step",
    Variational: "be fitted on minibatches",
    Predictor: "predict bags",
    LeaveOneOut: "leave one bag out",
    Diagnosed: "score its own fit",
    Mappable: "be mapped",
    JointlyMappable: "draw several targets or times jointly",
    GaussianProcess: "be explained term by term",
    Storable: "be saved",
}


def supports(model: object, protocol: Callable[..., _P]) -> _P | None:
    """The model, if it has this ability; and None if it has not."""
    if not isinstance(model, Model) or _reasons(model, protocol) or _missing(model, protocol):
        return None
    return cast(_P, model)


def is_stock_model(model: object) -> bool:
    """Whether it predicts f from a kernel as GPflow's own models do, and knows nothing of bags."""
    return not isinstance(model, Model) and hasattr(model, "kernel") and hasattr(model, "predict_f")


def require(model: object, protocol: Callable[..., _P], remedy: str | None = None) -> _P:
    """The model, if it has this ability. If it has not, an error says so, with the `remedy`."""
    if (able := supports(model, protocol)) is None:
        raise unsupported(model, protocol, remedy)
    return able


def unsupported(model: object, protocol: Any, remedy: str | None = None) -> InputError:
    """The one error for what a model cannot do."""
    if isinstance(model, Model):
        lacking = f"It lacks {listed(_missing(model, protocol))}: see docs/extending.md."
        remedy = model.cannot.get(protocol) or remedy or [*_reasons(model, protocol), lacking][0]
    else:
        remedy = "Give one of magg's models, or your own subclass of magg.protocols.Model."
    ability = _ABILITIES.get(protocol, f"act as a {protocol.__name__}")
    return InputError(f"This {type(model).__name__} cannot {ability}. {remedy}")


def _reasons(model: Model, protocol: Any) -> list[str]:
    """The model's own, for this protocol or for one that it builds on."""
    return [model.cannot[own] for own in protocol.__mro__ if own in model.cannot]


def _missing(model: Model, protocol: Any) -> list[str]:
    return sorted(name for name in get_protocol_members(protocol) if not hasattr(model, name))
