"""The config file: what it may say, and clear errors where it says something else."""

import difflib
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..bags.data import Kind
from ..errors import InputError, listed
from ..io.tables import TABLE_SUFFIXES, read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_NOT_BUILT = ("time", "varying", "checkpoint", "strategy", "x", "y", "features", "group", "points")


def _located(path: Path, info: ValidationInfo) -> Path:
    """Relative to the config, with ${NAME} taken from the environment."""
    for name in re.findall(r"\$\{(\w+)\}", str(path)):
        if name not in os.environ:
            raise ValueError(f"uses ${{{name}}}, which is not set. Set it, or write the path out")
        path = Path(str(path).replace(f"${{{name}}}", os.path.abspath(os.environ[name])))
    return (info.context or Path()) / path.expanduser()


File = Annotated[Path, Field(strict=False), AfterValidator(_located)]
Count = Annotated[int, Field(gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Observations(Section):
    path: File
    id: str
    response: str
    kind: Kind
    table: File | None = None
    weights: File | None = None  # with pixel tables, the name of a column
    downsample: Literal["mean", "max"] = "mean"
    trials: str | None = None
    standard_error: str | None = None


class Covariate(Section):
    path: File
    name: str | None = None
    categorical: bool = False
    subsample: Count | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    spatial: bool = False
    crs: str | None = None


class Model(Section):
    method: Literal["auto", "variational", "exact", "max-and-smooth"] = "auto"
    kernel: Literal["default", "layers"] = "default"
    order: Count = 1
    likelihood: Literal["default", "poisson", "binomial"] = "default"
    link_first: bool = True
    inducing: Literal["terms", "bags"] = "terms"
    train_inducing: bool = False


class Training(Section):
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    steps: Count | None = None
    batch_size: Count | None = None
    learning_rate: Annotated[float, Field(gt=0)] = 0.05
    gamma: Annotated[float, Field(gt=0, le=1)] | None = None
    decay: bool = True


class Output(Section):
    grid: File | None = None
    resolution: Annotated[float, Field(gt=0)] | None = None
    zones: File | None = None
    threshold: float | None = None
    conserve: bool | None = None
    draws: Annotated[int, Field(ge=2)] = 200


class Config(Section):
    observations: Observations
    covariates: Annotated[list[Covariate], Field(min_length=1)]
    model: Model = Model()
    training: Training = Training()
    output: Output = Output()

    @property
    def tabular(self) -> bool:
        """Whether the pixels come in tables, with no geometry."""
        return self.observations.path.suffix.lower() in TABLE_SUFFIXES

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> "Config":
        kind, model = self.observations.kind, self.model
        given = {
            "table": self.observations.table,
            **{key: getattr(self.output, key) for key in ("grid", "resolution", "zones")},
        }
        for_tables = [c for c in self.covariates if c.columns or c.spatial or c.crs]
        gaussian, batched = kind in ("mean", "total"), self.training.batch_size is not None
        rules = {
            f"{listed(k for k, v in given.items() if v)} needs polygons, and the observations are "
            "a table. Remove it": self.tabular and any(given.values()),
            "columns, spatial and crs are for pixel tables, and the observations are polygons. "
            "Give rasters": not self.tabular and for_tables,
            "each pixel table needs its columns. Name them": self.tabular
            and not all(c.columns for c in self.covariates),
            "threshold is for zones. Give zones, or remove it": self.output.threshold is not None
            and not self.output.zones,
            'order is for kernel = "layers". Set that, or remove it': model.order > 1
            and model.kernel != "layers",
            f'the exact method is for means and totals, not a {kind}. Use "variational"': (
                model.method == "exact" and not gaussian
            ),
            f'max-and-smooth is for counts, not a {kind}. Use "auto"': (
                model.method == "max-and-smooth" and kind != "count"
            ),
            f'{model.method} takes no batch_size. Remove it, or use "variational"': (
                model.method in ("exact", "max-and-smooth") and batched
            ),
            f"a {model.likelihood} likelihood cannot describe a {kind}. Remove it": (
                {"poisson": "count", "binomial": "proportion"}.get(model.likelihood, kind) != kind
            ),
        }
        if broken := [rule for rule, is_broken in rules.items() if is_broken]:
            raise ValueError(".\n  ".join(broken))
        return self


def read_config(path: Path) -> Config:
    try:
        return Config.model_validate(tomllib.loads(read_text(path)), context=path.parent)
    except tomllib.TOMLDecodeError as error:
        hint = "Put text in quotes, and write paths with / rather than \\."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error
    except ValidationError as error:
        problems = "\n  ".join(_explain(problem) for problem in error.errors())
        raise InputError(f"In {path}:\n  {problems}") from error


def _explain(problem: Any) -> str:
    keys = [part for part in problem["loc"] if isinstance(part, str)]
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    if problem["type"] == "missing":
        return f"{place} is missing. Add it."
    if problem["type"] == "extra_forbidden":
        if keys[-1] in _NOT_BUILT:
            return f"{place} is not available in this version of magg. Remove it."
        section: Any = Config
        for key in keys[:-1]:
            annotation = section.model_fields[key].annotation
            section = (get_args(annotation) or [annotation])[0]
        nearest = difflib.get_close_matches(keys[-1].lower(), section.model_fields, 1, cutoff=0)
        known = listed(section.model_fields, 20)
        return f"{place} is not a known key. Did you mean {nearest[0]!r}? Known: {known}."
    if problem["type"] == "value_error":
        return f"{place} {problem['ctx']['error']}.".strip()
    return f"{place} is {problem['input']!r}. {problem['msg']}."
