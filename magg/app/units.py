"""The units of a job's responses and covariates, for the report and the rasters' bands."""

from ..bags.data import BagData
from ..errors import InputError, listed
from ..io.coarse import units_in
from ..io.sources import first_tile
from .config import Config
from .sections import CovariateSection

_OF_MEASURES = {
    "count": "per km²",
    "area": "share of the ground",
    "length": "km per km²",
    "distance": "m",
}


def units_of(config: Config, bags: BagData) -> dict[str, str]:
    """Find each response's and column's units: the config's, or else a raster's or a measure's."""
    units: dict[str, str] = {}
    for seen in config.observations:
        for name in seen.response if seen.source.is_raster else ():
            units[name] = units.get(name) or units_in(seen.source, name) * (not seen.given_as)
        responses = [*bags.by_target()] if seen.part else seen.response
        units |= _by_column(seen.units, responses, [*responses, *seen.features])
    layers = iter(bags.layers.values())
    for section in config.covariates:
        columns = section.columns or []
        if config.form == "landscape":  # a raster is one layer, and so is each column of zones
            columns = [name for _ in range(len(columns) or 1) for name in next(layers).columns]
            units |= dict.fromkeys(columns, _own_units(section))
        units |= _by_column(section.units, columns, columns)
    return {name: text for name, text in units.items() if text}


def _own_units(section: CovariateSection) -> str:
    if section.source.is_raster and "{time}" not in str(section.path):
        with first_tile(section.source, "a raster") as file:
            return file.units
    return _OF_MEASURES.get(section.measure or "", "")


def _by_column(given: str | dict[str, str], usual: list[str], known: list[str]) -> dict[str, str]:
    """Give each column its units. One text is for all the `usual` columns."""
    if isinstance(given, str):
        return dict.fromkeys(usual, given)
    if strays := set(given) - set(known):
        raise InputError(f"units names {listed(sorted(strays))}. Use any of: {listed(known, 20)}.")
    return given
