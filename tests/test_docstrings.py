"""Every public name explains itself. pytest runs the examples as doctests."""

import doctest
import inspect
import re

import pytest

import magg
from tests.test_surface import BAG_METHODS, MODEL_METHODS, members

MODULES = (
    magg,
    magg.kernels,
    magg.likelihoods,
    magg.plots,
    magg.simulate,
    magg.kinds,
    magg.protocols,
)
NAMES = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
NAMES |= {f"BagData.{name}": getattr(magg.BagData, name) for name in BAG_METHODS}
NAMES |= {f"MVBAgg.{name}": getattr(magg.MVBAgg, name) for name in MODEL_METHODS}
NAMES = {k: v for k, v in NAMES.items() if callable(v) and v.__module__.startswith("magg")}


def parameters(item):
    """Of a function, or of a class that its users call."""
    if inspect.isclass(item) and (
        getattr(item, "_is_protocol", False)
        or issubclass(item, Exception)
        or item in (magg.BagData, magg.likelihoods.Binomial)  # whose arguments are GPflow's
        or magg.kinds.Link in item.__bases__
    ):
        return []
    return [p for p in inspect.signature(item).parameters.values() if p.name != "self"]


def entries(text, heading):
    """What one section of a docstring says of each name."""
    block = re.search(rf"^{heading}:\n((?: .*\n?)+)", text, re.M)
    parts = re.split(r"^    \**(\w+): ", block[1] if block else "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def faults(name, item):
    text = inspect.cleandoc(item.__doc__ or "")
    is_record = inspect.isclass(item) and issubclass(item, tuple)
    told, taken = entries(text, "Attributes" if is_record else "Args"), parameters(item)
    if [*told] != [p.name for p in taken]:
        yield f"its Args are {[*told]}"
    for p in taken:
        if p.default is None and "Default" not in told.get(p.name, "") and p.name != "resolution":
            yield f"it does not say what {p.name}=None means"
    gives = inspect.isroutine(item) and item.__annotations__["return"] not in (None, "None")
    if gives and "Returns:" not in text:
        yield "it has no Returns"
    if not doctest.DocTestParser().get_examples(text):
        yield "it has no example"
    formula = re.search(r"\n\n    \S.*[=~] ", text.split("Args:")[0])
    if name.startswith(("magg.kernels", "magg.likelihoods")) and not formula:
        yield "it shows no formula"


def test_each_name_has_its_arguments_its_result_and_an_example():
    assert len(NAMES) > 110
    assert [
        f"{name}: {fault}" for name, item in NAMES.items() for fault in faults(name, item)
    ] == []


@pytest.mark.parametrize("module", [magg.kinds, magg.protocols])
def test_each_member_that_a_subclass_may_write_is_explained(module):
    unexplained = []
    for owner in module.__all__ if module is magg.protocols else ("Kind", "Link"):
        item = getattr(module, owner)
        for line in members(owner, item):
            name, *taken = re.findall(r"\w+", line)[1:]
            member = inspect.getattr_static(item, name, None)
            if "(" in line:
                text = getattr(item, name).__doc__ or ""
                explained = text and all(f"`{one}`" in text for one in taken)
            else:
                explained = re.search(rf"\b{name}[:`]", item.__doc__) or (
                    isinstance(member, property) and member.__doc__
                )
            unexplained += [line] * (not explained)
    assert unexplained == []
