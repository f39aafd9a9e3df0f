"""The public names, arguments and config keys. One that leaves needs its step in CHANGELOG.md."""

import inspect
from pathlib import Path
from typing import get_args

import magg
from magg.app.config import Config

LISTED = Path(__file__).with_name("surface.txt")
BAG_METHODS = "from_arrays", "from_tables", "loc", "select", "observed", "dims", "dataset"
MODEL_METHODS = "predict_bags", "predict_components", "predictor", "dataset", "collapsed_elbo"


def signature(name, item):
    parameters = inspect.signature(item).parameters.values()
    shown = [f"{p.name}=" if p.kind == p.KEYWORD_ONLY else p.name for p in parameters]
    return f"{name}({', '.join(part for part in shown if part != 'self')})"


def surface():
    for module in magg, magg.kernels, magg.likelihoods, magg.plots, magg.simulate:
        for name in module.__all__:
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.ismodule(item) or name in ("BagData", "InputError", "InputWarning")
            yield full if plain or not item.__module__.startswith("magg") else signature(full, item)
    for name in BAG_METHODS:
        yield signature(f"BagData.{name}", getattr(magg.BagData, name))
    for name in MODEL_METHODS:
        yield signature(f"MVBAgg.{name}", getattr(magg.MVBAgg, name))
    for section, field in Config.model_fields.items():
        keys = (get_args(field.annotation) or [field.annotation])[0].model_fields
        yield f"[{section}] {' '.join(keys)}"
    for module in magg.kinds, magg.protocols:
        for name in module.__all__:
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            yield signature(full, item) if inspect.isfunction(item) else full
            if module is magg.protocols or name in ("Kind", "Link"):  # what a subclass may define
                yield from members(name, item)


def members(owner, item):
    own = {**getattr(item, "__annotations__", {}), **vars(item)} if inspect.isclass(item) else {}
    for name in sorted(name for name in own if not name.startswith("_")):
        routine = inspect.isroutine(own[name]) and owner != "Objective"
        yield signature(f"{owner}.{name}", getattr(item, name)) if routine else f"{owner}.{name}"


def test_the_public_surface_is_the_listed_one():
    assert list(surface()) == LISTED.read_text().splitlines()
