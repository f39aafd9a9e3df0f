from collections.abc import Mapping, Sequence

from ..errors import InputError, listed
from .data import BagData


def varying_columns(
    bags: BagData, varying: Sequence[str] | Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """The columns whose coefficients follow each place. A layer's name stands for its columns."""
    by_place = varying if isinstance(varying, Mapping) else {"space": varying}
    found = {}
    for place, names in ((place, names) for place, names in by_place.items() if names):
        if place not in bags.places:
            known = f"Use one of: {listed(bags.places)}" if bags.places else "Mark x and y spatial"
            raise InputError(f"Coefficients cannot vary over {place!r}. {known}.")
        dims = bags.dims(*([names] if isinstance(names, str) else names))
        found[place] = [bags.columns[d] for d in dict.fromkeys(dims)]
        if strays := [name for name in found[place] if name not in bags.features]:
            raise InputError(
                f"{listed(strays)} has no slope to vary. Use one of: {listed(bags.features, 20)}."
            )
    return found
