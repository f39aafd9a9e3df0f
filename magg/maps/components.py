"""The additive parts of f. Terms on the same columns, or on their context, are one component."""

import numpy as np
import xarray as xr

from ..bags.data import BagData
from ..covariances import Term, terms_of
from ..covariances.bases import ROWS
from ..covariances.context import context_of
from ..geometry.grid import Grid, moments_to_xarray
from ..geometry.landscape import OverlayPieces
from ..geometry.output_grid import output_grid
from ..geometry.tiles import MapTile
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..protocols import Model, require
from ..protocols.mapping import GaussianProcess
from ..tabular.rows import Array
from .bands import stack_bands
from .integration import landscape_of, surface_of

_MEAN = "mean function"


class Components:
    """The components of f for one target and time; or for points, with no draws, at any times."""

    def __init__(self, model: Model, bags: BagData, draws: int = 2, seed: int = 0) -> None:
        self.model = gp = require(model, GaussianProcess)
        self.scale = gp.units.for_target(bags.response).scale
        self.names = [_name(term, bags) for term in terms_of(gp.kernel, len(bags.columns))]
        unused, rng = bags.knowledge.unused_by(bags.response), np.random.default_rng(seed)
        self._unused = unused | {
            k for k, layer in bags.layers.items() if unused >= {*layer.columns}
        }
        self.surface = None if bags.is_point_data else surface_of(model, bags, draws, rng)

    def at(self, X: Array) -> dict[str, Array]:
        """Each component's mean, then its draws, [N, 1 + draws]. Levels are left out."""
        scaled, components = self.model.units.inputs(X), dict[str, Array]()
        if self.surface is None:
            terms = self.model.predict_component_means(X)
        else:
            terms = [self.scale * part for part in self.surface.terms(scaled)]
        for name, values in zip(self.names, terms, strict=True):
            if name and name not in self._unused:
                components[name] = components.get(name, 0) + values
        if type(self.model.mean_function).__name__ not in ("Zero", "Constant"):
            components[_MEAN] = (
                self.scale * self.model.standard.mean_function(scaled).numpy() + 0 * terms[0]
            )
        return components


def component_maps(
    model: Model,
    bags: BagData,
    *,
    grid: FilePath | xr.DataArray | Grid | None = None,
    resolution: float | None = None,
    draws: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Take a map apart: what each covariate adds to f, and what space adds.

    A component's level cannot be told from the others', so each is shown about its own average.

    Args:
        model: a fitted model.
        bags: from `read_bags`, over whose regions the maps lie.
        grid: a raster, as a path or an xarray, whose grid is copied. Default: the finest raster's.
        resolution: in place of `grid`, a cell's side, in the units of the regions' CRS.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        `mean` and `sd` [component, y, x] at the centre of each cell, in the units of f.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.component_maps(model, bags, draws=20)["component"].values.tolist()
        ['elevation', 'space']
    """
    require(model, GaussianProcess)
    bags = model.aligned(bags)
    output = output_grid(bags.geography.landscapes, read_grid(grid), resolution)
    return stack_bands(
        bags, lambda band: map_components(Components(model, band, draws, seed), band, output)
    )


def map_components(components: Components, bags: BagData, grid: Grid) -> xr.Dataset:
    landscape, (height, width) = landscape_of(bags), grid.shape
    shapes = grid.in_pixels(landscape.regions.loc[bags.ids])
    pieces = OverlayPieces.joined([*landscape.cut(shapes, grid, 1, grid.whole)])
    tile = MapTile.from_pieces(landscape, pieces, pieces.row * width + pieces.column, pieces.owner)
    cells, first = np.unique(tile.cell, return_index=True)
    X, maps = tile.X[first], dict[str, Array]()
    centres = {k: v.mean(axis=0) for k, v in components.at(X[:: len(X) // ROWS + 1]).items()}
    for start in range(0, len(X), ROWS):
        for name, values in components.at(X[start : start + ROWS]).items():
            values -= centres[name]
            sd = np.sqrt(((values[:, 1:] - values[:, :1]) ** 2).mean(axis=1))
            both = maps.setdefault(name, np.full((2, height * width), np.nan))
            both[:, cells[start : start + ROWS]] = values[:, 0], sd
    means, sds = np.stack(list(maps.values()), axis=1)
    return moments_to_xarray(means, sds, "component", list(maps), grid)


def _name(term: Term, bags: BagData) -> str:
    """Name a term by what it reads: a place, a whole layer or a column.

    A level or noise has none.
    """
    if term.is_noise():
        return ""
    context = context_of(term)
    dims = context.columns if context else term.dims
    left = [bags.columns[d] for d in dims if not (bags.targets and d == term.width - 1)]
    wholes = {**{name: layer.columns for name, layer in bags.layers.items()}, **bags.places}
    names = []
    for name, columns in wholes.items():
        if (
            len(columns) > 1
            and set(columns) <= set(left)
            and (name in bags.places or len(bags.layers) > 1)
        ):
            names.append(name)
            left = [column for column in left if column not in columns]
    return " x ".join([*left, *names])
