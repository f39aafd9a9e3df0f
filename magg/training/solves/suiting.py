"""Which models exact solves can fit, and fit as well as steps do."""

import gpflow
import numpy as np

from ...bags.data import BagData
from ...covariances.terms import leaves, variance_factors
from ...kernels import Categorical
from ...kinds import KINDS
from ...protocols.fitting import Variational
from ...protocols.methods import can_be_solved
from .coding import factored
from .hyperparameters import is_solvable

_DECISIVE = 2.0  # the variance of the classes' effects


def suits_solves(model: Variational, bags: BagData) -> bool:
    """Whether they suit a prepared model and some observed bags."""
    is_small = can_be_solved(len(bags), model.inducing_variable.num_inducing)
    is_linked = all(KINDS[kind].linked for kind in bags.kinds.values())
    # The starts of the kernel of instances, which have no geography, are set for steps.
    is_map = bool(bags.spatial) and bags.overlay is not None
    has_pieces = bags.one_pixel_each or (model.link_first and is_map)
    if not (is_small and is_linked and has_pieces and _has_known_priors(model)):
        return False
    terms, blocks = model.structure(len(bags.columns), True)
    if not all(factored(block, bags) for block in blocks):
        return False
    # Classes whose rates differ vastly give the bound many optima, and the noise of steps finds
    # ones that map better.
    classes = (t.kernel for t in terms if set(t.dims) & set(bags.column_dims(bags.categorical)))
    classes = (k for k in classes if any(type(leaf) is Categorical for leaf in leaves(k)))
    return all(np.prod([p.numpy() for p in variance_factors(k)]) < _DECISIVE for k in classes)


def _has_known_priors(model: Variational) -> bool:
    """Whether q(u) is trained, and besides it only what a Newton step can take."""
    kernel, mean_function, likelihood = model.standard
    if kernel is not model.kernel or type(mean_function) is not gpflow.functions.Zero:
        return False
    known = [p for p in kernel.trainable_parameters if is_solvable(p, needs_prior=True)]
    known += [p for p in likelihood.trainable_parameters if is_solvable(p, needs_prior=False)]
    trained = {id(variable) for variable in model.hyperparameter_variables()}
    has_q = model.q_mu.trainable and model.q_sqrt.trainable
    return has_q and trained == {id(p.unconstrained_variable) for p in known}
