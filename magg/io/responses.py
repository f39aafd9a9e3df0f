"""Which columns of a table hold what is observed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..bags.checks import check_bags
from ..bags.data import BagData
from ..bags.labels import Kind
from ..bags.ragged import Array
from ..errors import InputError, listed


class Response(NamedTuple):
    name: str
    kind: Kind
    trials: str | None = None
    standard_error: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.name, self.trials, self.standard_error) if name]

    def on(self, bags: BagData, value: Callable[[str], Array]) -> BagData:
        """The bags with this response, checked."""
        bags = replace(
            bags,
            response=self.name,
            kind=self.kind,
            y=value(self.name),
            trials=value(self.trials) if self.trials else None,
            standard_error=value(self.standard_error) if self.standard_error else None,
        )
        check_bags(bags)
        return bags


def columns_of(responses: Sequence[Response]) -> list[str]:
    return list(dict.fromkeys(name for one in responses for name in one.columns))


def counts_of(responses: Sequence[Response]) -> list[str]:
    """The columns whose values are usually whole."""
    counts = [one.name for one in responses if one.kind == "count"]
    return counts + [one.trials for one in responses if one.trials]


def responses_of(
    response: Any, kind: Any, trials: Any, standard_error: Any
) -> tuple[Response, ...]:
    """One column of trials or errors serves every target whose kind takes them."""
    names = [response] if isinstance(response, str) else list(response)
    kinds: Any = [kind] * len(names) if isinstance(kind, str) else list(kind)
    if not names or len(kinds) != len(names):
        raise InputError(
            f"There are {len(names)} responses and {len(kinds)} kinds. Name a response or more, "
            "with one kind for all or one for each."
        )

    def each(given: Any, suited: tuple[str, ...]) -> list[str | None]:
        if not isinstance(given, Mapping):
            return [given if k in suited or not set(kinds) & set(suited) else None for k in kinds]
        if strays := set(given) - set(names):
            raise InputError(f"{listed(strays)} is no response. Use one of: {listed(names)}.")
        return [given.get(name) for name in names]

    known = each(trials, ("proportion",)), each(standard_error, ("mean", "total"))
    return tuple(map(Response, names, kinds, *known))
