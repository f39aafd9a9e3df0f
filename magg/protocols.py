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
from .bags.scaling import Scaling, warp_of
from .errors import InputError, listed
from .expansion import Expansion, Lookup, Part
from .kinds import KINDS, Link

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
    """The base of every model, yours too. It remembers what it was fitted to, and checks new bags.

    Add the members of each protocol below that you need. A model need not be a GP, nor use
    TensorFlow.

    Attributes:
        layout: the columns, kinds and classes that were fitted. `magg.fit` sets it.
        plane: the CRS in which its x and y are measured: that of the first bags that it met.
        transductive: whether it must be built with all the bags that it is to predict.
        cannot: by protocol, why it lacks that one, with the remedy. This also takes away one that
            it inherits.

    Examples:
        >>> class Sketch(Model):
        ...     cannot = {Mappable: "It has no pixels. Use MVBAgg."}
        >>> require(Sketch(), Mappable)
        Traceback (most recent call last):
        magg.errors.InputError: This Sketch cannot be mapped. It has no pixels. Use MVBAgg.
    """

    layout: Layout | None = None
    plane: str | None = None
    transductive: ClassVar[bool] = False
    cannot: ClassVar[Mapping[type, str]] = {}

    def check(self, bags: BagData) -> None:
        """Refuse `bags` that are not laid out as those that were fitted."""
        if not isinstance(bags, BagData):
            raise InputError(f"These are a {type(bags).__name__}. Give bags, or use predict_f.")
        if self.layout is not None:
            for rows in bags.by_target().values():
                self.layout.check(bags[rows] if len(rows) < len(bags) else bags)

    def aligned(self, bags: BagData) -> BagData:
        """The `bags`, checked, with the model's bounds, and their x and y measured on its plane."""
        if isinstance(bags, BagData):
            bags = on_plane(bags, self.plane)
        self.check(bags)
        return self.layout.informed(bags) if self.layout else bags

    def training_bags(self, given: BagData | None) -> BagData:
        """The bags to fit, from those that `magg.fit` is `given`, which may be None."""
        if given is None:
            name = type(self).__name__
            raise InputError(f"This {name} holds no data. Call magg.fit(model, bags).")
        given.check_informative()
        return on_plane(given, self.plane)

    def description(self, bags: BagData) -> dict[str, str]:
        """For the report on these `bags`: a dict with its `name`, and perhaps its `likelihood`."""
        return {"name": type(self).__name__}


# ---- Fit me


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
        >>> class OverallMean(Model):
        ...     def train(self, bags, *, steps, seed):
        ...         self.mean = bags.y.mean()
        ...         return History(np.zeros(1), True, "an average")
        >>> _ = magg.fit(model := OverallMean(), BagData.from_arrays([[1], [5]], [2.0, 4.0]))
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
        >>> counts = BagData.from_arrays([[1], [2], [3]], [40, 80, 90], kind="count")
        >>> supports(magg.MaxAndSmooth(counts, field="none"), Sampler) is not None
        True
    """

    def resume(
        self, state: State, keep: Callable[..., None], *, steps: int | None, seed: int
    ) -> History:
        """As `train`, with its `steps` and `seed`, from a `state` that is empty at first.

        Wherever it could stop, it passes `keep` a function that gives its state; and with
        `now=True` when it does stop, after Ctrl-C too.
        """

    def checkpoint_settings(self) -> list[Any]:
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
    function: Callable[[], Any]
    variables: Sequence[Any]
    finish: Callable[[], None] = lambda: None


class Optimisable(Protocol):
    """A `gpflow.Module` that L-BFGS fits, with checkpoints, callbacks and TensorBoard.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> require(model, Optimisable).training_objective(bags).function().shape
        TensorShape([])
    """

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        """Settle what is not optimised, for the `bags`, `scale` and `seed` of `magg.fit`."""

    def training_objective(self, bags: BagData) -> Objective:
        """What is to be maximised on these `bags`."""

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
    """A model that predicts whole bags, as `cross_validate` and `cautions` need.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> list(require(model, Predictor).predict_bags(bags))
        ['observed', 'mean', 'sd', 'lower', 'upper']
    """

    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """An `interval_table` at this `level`, of a new observation of each of the `bags`.

        Without `noise` it is of the bag's expected value.
        """

    def predict_log_density(self, bags: BagData) -> Any:
        """Of the response of each of the `bags`, in its own units: an array or a tensor, [B]."""


class LeaveOneOut(Protocol):
    """A model that predicts each of its own `bags` from the others, with no refit.

    Cautions and the report use that in place of fitted values, which flatter a model.

    Examples:
        >>> import magg
        >>> len(require(magg.simulate.example_model(), LeaveOneOut).leave_one_out())
        30
    """

    bags: BagData  # those that were fitted

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """An `interval_table` at this `level`, of each of them."""


class Diagnosed(Protocol):
    """A model that has figures of its own to report.

    Examples:
        >>> class Forest(Model):
        ...     def fit_scores(self):
        ...         return {"out_of_bag_rmse": 0.4}
        >>> require(Forest(), Diagnosed).fit_scores()
        {'out_of_bag_rmse': 0.4}
    """

    def fit_scores(self) -> dict[str, float]:
        """Figures of its own for summary.json and the report, such as how well chains mix."""


def interval_table(
    bags: BagData, mean: Array, sd: Array, *, level: float, noise: bool
) -> pd.DataFrame:
    """The table that a model's `predict_bags` returns, with limits that suit the bags' kind.

    Args:
        bags: those that were predicted.
        mean: of each, in the response's units.
        sd: of each, likewise.
        level: the probability that an interval holds the real value.
        noise: whether they are of observations, whose limits are whole if they are counts.

    Returns:
        `observed`, `mean`, `sd`, `lower` and `upper`, by `bags.index`.

    Examples:
        >>> bags = BagData.from_arrays([[1.0]], [11.0])
        >>> interval_table(bags, np.array([10.0]), np.ones(1), level=0.95, noise=True).round(2)
            observed  mean   sd  lower  upper
        id
        0       11.0  10.0  1.0   8.04  11.96
    """
    lower, upper = np.empty((2, len(bags)))
    for name, rows in bags.by_target().items():
        kind = bags.bounded_kind(name)
        lower[rows], upper[rows] = kind.limits(mean[rows], sd[rows], level, real=noise)
    columns = {"observed": bags.y, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=bags.index)


# ---- Give me a surface


class Surface(ABC):
    """Joint posterior draws of f, as functions that can be evaluated at any pixels.

    Maps, samples and zones are all made from one. A subclass writes `at`, which may be called from
    another thread. magg adds the residual process, for whatever the draws miss of the regions.

    Attributes:
        link: from f to a pixel's level. Default: the usual one of the kind.
        units: the `Scaling` of the inputs that were fitted. Default: that of the mapped ones.
        precision: "float64"; or "float32", if that is enough for its draws. Under a link it is.
        complete: whether the draws hold a residual of their own, so that none is added.

    Examples:
        >>> class Line(Surface):
        ...     slopes = np.array([2.0, 1.9, 2.2])  # the posterior mean, and two draws
        ...     def at(self, X):
        ...         return X[:, :1] * self.slopes, np.zeros(len(X))
        >>> Line().at(np.array([[10.0]]))[0]
        array([[20., 19., 22.]])
    """

    link: Link | None = None
    units: Scaling | None = None
    precision = "float64"
    complete = False

    @abstractmethod
    def at(self, X: Array) -> tuple[Array, Array]:
        """f [N, 1 + draws] at pixels `X` [N, D], and the variance [N] that varies pixel by pixel.

        Column 0 is the posterior mean. Both arrays are new, since the caller writes to them.
        """

    def link_for(self, bags: BagData) -> Link:
        """From f to the level of a pixel of these `bags`, within any bounds that they have."""
        kind = KINDS[bags.kind]
        link = self.link or kind.links[0]
        if not kind.follows(link):
            has = link.description or f"This model has the {link.name} link"
            raise InputError(
                f"{has}, and a map of a {kind.name} needs the "
                f"{' or the '.join(own.name for own in kind.links)} link. "
                f"{KINDS.remedy_for(link)}; or map f itself, with latent=True."
            )
        return (bags.bounds and self.units and self.units.warp) or warp_of(bags) or link

    def expansion(self, probe: Array) -> Expansion:
        """The same draws as tables, which a device can read. `probe` [1, D] is any pixel.

        By default there is no table, and maps call `at` for each of their tiles.
        """

        def at(X: Array) -> Lookup:
            f, leftover = self.at(X)
            return Lookup(None, leftover, f)

        return Expansion((Part(at),), Scaling(), probe)

    def terms(self, X: Array) -> list[Array]:
        """Each term of a kernel at pixels `X`, in standard units. Only magg's own GPs need it."""
        raise NotImplementedError


class Mappable(Protocol):
    """A model that can draw f at pixels, as maps, samples, zones and effects need.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> surface = require(model, Mappable).posterior_surface(bags, 8, np.random.default_rng(0))
        >>> surface.at(bags.means())[0].shape
        (30, 9)
    """

    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """So many `draws` of f, made with `rng`, for the pixels of `bags` of one target and time.

        With `antithetic`, they may come in mirrored pairs.
        """


class JointlyMappable(Mappable, Protocol):
    """A model whose draws are joint across targets and times, as ratios and changes need.

    Examples:
        >>> import magg
        >>> supports(magg.simulate.example_model(), JointlyMappable) is not None
        True
    """

    def joint_surface(
        self,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        *,
        antithetic: bool = False,
    ) -> Surface:
        """`posterior_surface`, for the `bags` of one of the targets and times `among` some others.

        Given an `rng` in the same state, and the same `draws` and `antithetic`, the draws of all
        of those are joint.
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


class WithResidual(GaussianProcess, Mappable, Protocol):
    """A model that keeps the law of its residual process, which `magg.fit` samples."""

    residual: Any  # a `Law` for each target, by name. None if the kernel is all of f


class Piecewise(Protocol):
    """A model whose posterior has edges, and which blends its pieces for a map of coefficients."""

    def contrasts(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The means and variances [F, N] of `weights` [F, V] times f at inputs [V, N, D]."""


# ---- Store me


class Storable(Protocol):
    """A model that `magg.save` can write and `magg.load` can read.

    Examples:
        >>> import magg
        >>> "kernel" in require(magg.simulate.example_model(), Storable).get_state()
        True
    """

    def get_state(self) -> dict[str, Any]:
        """Numbers, texts, arrays, containers, bags and GPflow's parts. The layout is added."""

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The model again, from the `state` that `get_state` gave."""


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
    """Ask whether a model has an ability.

    Args:
        model: any object.
        protocol: one of those above, such as `Mappable`.

    Returns:
        The model if it has, and None if it has not.

    Examples:
        >>> supports(Model(), Mappable) is None
        True
    """
    if not isinstance(model, Model) or _reasons(model, protocol) or _missing(model, protocol):
        return None
    return cast(_P, model)


def is_stock_model(model: object) -> bool:
    """Whether it predicts f from a kernel as GPflow's own models do, and knows nothing of bags."""
    return not isinstance(model, Model) and hasattr(model, "kernel") and hasattr(model, "predict_f")


def require(model: object, protocol: Callable[..., _P], remedy: str | None = None) -> _P:
    """Insist that a model has an ability. If it has not, an `InputError` says so.

    Args:
        model: any object.
        protocol: one of those above, such as `Mappable`.
        remedy: what the error tells the user to do. Default: it names the missing members.

    Returns:
        The model.

    Examples:
        >>> require(Model(), Storable, "Fit it again instead.")
        Traceback (most recent call last):
        magg.errors.InputError: This Model cannot be saved. Fit it again instead.
    """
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
