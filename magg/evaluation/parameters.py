"""A model's parameters, in the data's units."""

from typing import Any

import gpflow
import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..covariances.terms import Term, leaves
from ..kernels.marks import is_standard, parts_in
from ..protocols import Model, require
from ..protocols.mapping import GaussianProcess
from ..tabular.rows import Array
from ..units import Parts


def parameter_summary(model: Model) -> pd.DataFrame:
    """List the parameters of a model's kernel, mean function and likelihood, in the data's units.

    GPflow's `print_summary` shows the same numbers for the parts that you wrote. This also converts
    those that are in standard units, as the default model's are. In a product, one factor's
    variance has the units of f. With several targets, variances are shares of each target's own.

    Args:
        model: a GP, fitted or not.

    Returns:
        A row for each parameter, by its path from the model, with the name of the `part` that holds
        it, its `value`, whether it is `trainable`, and its `prior`'s name. One length scale for
        unlike columns has a value for each. `units` is "standard" for a value that cannot be
        converted, which may also have no units at all.

    Examples:
        >>> import magg
        >>> table = magg.parameter_summary(magg.simulate.example_model())
        >>> table.loc[table["part"] == "space"].index.tolist()
        ['kernel.kernels[5].variance', 'kernel.kernels[5].lengthscales']
    """
    gp = require(model, GaussianProcess)
    values, rows = _in_data_units(gp), {}
    for name, whole in Parts.of(gp)._asdict().items():
        owners = {id(value): part for part in parts_in(whole) for value in vars(part).values()}
        for path, parameter in gpflow.utilities.parameter_dict(whole).items():
            if isinstance(parameter, gpflow.Parameter):  # and no weight of a network
                part: Any = owners.get(id(parameter), whole)
                is_left = gp.scaling and is_standard(part) and id(parameter) not in values
                rows[name + path] = {
                    "part": part.name if name == "kernel" else type(part).__name__,
                    "value": np.asarray(values.get(id(parameter), parameter.numpy()))[()],
                    "units": "standard" if is_left else "data",
                    "trainable": parameter.trainable,
                    "prior": "" if parameter.prior is None else type(parameter.prior).__name__,
                }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def relevance(model: Model, bags: BagData) -> pd.DataFrame:
    """How quickly f changes with each column, by the kernel's length scales.

    Where a skewed column's tails are drawn in, its length scale is that at its median, and grows
    outwards.

    Args:
        model: a fitted model.
        bags: those that it was fitted to.

    Returns:
        A row for each column of each stationary kernel, the most relevant first. Its `lengthscale`
        is in the column's own units, and its `relevance` is the column's sd over that.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> sorted(set(magg.relevance(model, bags).index.get_level_values("column")))
        ['elevation', 'x', 'y']
    """
    gp, rows, width = require(model, GaussianProcess), [], len(bags.columns)
    values = _in_data_units(gp)
    sd = np.broadcast_to(gp.units.sizes if gp.scaling else bags.means().std(axis=0), width)
    for leaf in dict.fromkeys(leaves(gp.kernel)):
        if isinstance(leaf, gpflow.kernels.Stationary) and Term.from_kernel(leaf, width).dims:
            dims = np.arange(width)[leaf.active_dims]
            reaches = values.get(id(leaf.lengthscales), leaf.lengthscales)
            for d, reach in zip(dims, np.broadcast_to(reaches, len(dims)), strict=True):
                rows.append((leaf.name, bags.columns[d], reach, sd[d] / reach))
    table = pd.DataFrame(rows, columns=["term", "column", "lengthscale", "relevance"])
    return table.set_index(["term", "column"]).sort_values("relevance", ascending=False)


def _in_data_units(gp: GaussianProcess) -> dict[int, Array]:
    """Convert the parameters that are in standard units, where that can be done: by their ids."""
    _ = gp.standard  # marks any part that is new
    found = Parts.of(gp).standard_quantities(gp.units)
    return {id(q.parameter): q.zero + q.size * q.parameter.numpy() for q in reversed(found)}
