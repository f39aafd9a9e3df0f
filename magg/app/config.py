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
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from ..bags.labels import Kind
from ..bags.methods import Method
from ..errors import InputError, listed
from ..io import rasters
from ..io.delimited import read_text
from ..io.tables import is_table
from .rules import rules

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def _located(path: Path, info: ValidationInfo) -> Path:
    """Relative to the config, with ${NAME} taken from the environment."""
    for name in re.findall(r"\$\{(\w+)\}", str(path)):
        if name not in os.environ:
            raise ValueError(f"uses ${{{name}}}, which is not set. Set it, or write the path out")
        path = Path(str(path).replace(f"${{{name}}}", os.path.abspath(os.environ[name])))
    return (info.context or Path()) / path.expanduser()


File = Annotated[Path, Field(strict=False), AfterValidator(_located)]
Count = Annotated[int, Field(gt=0)]
_several = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_by_place = BeforeValidator(lambda value: value if isinstance(value, dict) else {"space": value})
Names = Annotated[list[str], _several]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Raster(Section):
    """A path, or `{ path = ..., variable = ... }`."""

    path: File
    variable: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"path": given}

    @model_serializer
    def _as_given(self) -> Any:
        path = str(self.path)
        return {"path": path, "variable": self.variable} if self.variable else path

    @property
    def source(self) -> rasters.Covariate:
        return rasters.Covariate(self.path, variable=self.variable)


class Observations(Section):
    path: File
    id: str | None = None
    response: Annotated[list[str], _several, Field(min_length=1)]
    kind: Annotated[list[Kind], _several]
    layer: str | None = None
    table: File | None = None
    weights: Raster | None = None  # with pixel tables, the name of a column
    downsample: Literal["mean", "max"] = "mean"
    trials: str | dict[str, str] | None = None
    standard_error: str | dict[str, str] | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    features: Names = []
    categorical: Names = []
    group: str | None = None
    places: dict[str, list[str]] = {}
    derived: dict[str, str] = {}

    def options(self, *keys: str) -> dict[str, Any]:
        """What is observed, and some more keys, as a reader takes them."""
        found = self.model_dump(include={"response", "trials", "standard_error", *keys})
        return found | {"kind": self.kind[0] if len(self.kind) == 1 else self.kind}


class Covariate(Section):
    path: File
    name: str | None = None
    categorical: bool = False
    variable: str | None = None
    subsample: Count | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    spatial: bool = False
    crs: str | None = None

    @property
    def source(self) -> rasters.Covariate:
        return rasters.Covariate(self.path, self.name, self.categorical, self.variable)


class Model(Section):
    method: Method = "auto"
    kernel: Literal["default", "layers", "multi-target"] = "default"
    varying: Annotated[dict[str, Names], _by_place] = {}
    mean: Literal["zero", "elastic-net"] = "zero"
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
    checkpoint: File | None = None
    tensorboard: File | None = None
    strategy: Literal["single", "mirrored", "multi-worker"] = "single"
    precision: Literal["float64", "float32"] = "float64"
    jit: bool = False

    @property
    def stepped(self) -> list[str]:
        """The settings that only the variational model's minibatch steps have."""
        unusual = {"batch_size": self.batch_size, "strategy": self.strategy != "single"}
        unusual |= {"precision": self.precision != "float64", "jit": self.jit}
        return [key for key, value in unusual.items() if value]


class Validation(Section):
    scheme: Literal["random", "spatial", "forward"] = "random"
    folds: Count = 5
    baselines: bool = True
    split: bool = True


class Output(Section):
    grid: Raster | None = None
    resolution: Annotated[float, Field(gt=0)] | None = None
    zones: File | None = None
    zones_layer: str | None = None
    points: File | None = None
    given: Names = []
    threshold: float | None = None
    conserve: bool | None = None
    draws: Annotated[int, Field(ge=2)] = 200


class Config(Section):
    observations: Annotated[list[Observations], _several, Field(min_length=1)]
    covariates: list[Covariate] = []
    model: Model = Model()
    training: Training = Training()
    validation: Validation = Validation()
    output: Output = Output()

    @property
    def form(self) -> Literal["points", "tables", "rasters"]:
        """Where the covariates are: in the observations' own columns, in tables or in rasters."""
        first = self.observations[0]
        if not self.covariates:
            return "points"
        return "tables" if is_table(first.path) and not first.x else "rasters"

    @property
    def method(self) -> Method:
        """The model's, which is "auto" only if no other setting needs the variational one."""
        model = self.model
        variational = self.training.stepped or model.inducing == "bags" or model.train_inducing
        return "variational" if model.method == "auto" and variational else model.method

    @property
    def paths(self) -> list[Path]:
        """All that it names."""
        sections = *self.observations, *self.covariates, self.training, self.output
        values = (getattr(value, "path", value) for section in sections for _, value in section)
        return [value for value in values if isinstance(value, Path)]

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> "Config":
        if broken := [rule for rule, is_broken in rules(self).items() if is_broken]:
            raise ValueError(".\n  ".join(broken))
        return self


def read_config(path: Path) -> Config:
    text = read_text(path, strict=True)
    try:
        return Config.model_validate(tomllib.loads(text), context=path.parent)
    except tomllib.TOMLDecodeError as error:
        hint = "Put text in quotes, and write paths with / rather than \\."
        if "\u00a0" in text:
            hint = "It has no-break spaces, as text from a web page may. Make them plain spaces."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error
    except ValidationError as error:
        problems = "\n  ".join(_explain(problem) for problem in error.errors())
        raise InputError(f"In {path}:\n  {problems}") from error


def _explain(problem: Any) -> str:
    keys = [part for part in problem["loc"] if isinstance(part, str)]
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    place = re.sub(r"^observations\.1\.", "observations.", place).replace("kind.1", "kind")
    if problem["type"] == "missing":
        return f"{place} is missing. Add it."
    if problem["type"] == "extra_forbidden":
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
