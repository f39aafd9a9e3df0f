"""The sections of a config file, and the keys of each."""

import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from ..bags.schema import Response, responses_of
from ..compute.machine import bytes_in
from ..errors import InputError
from ..geometry.grid import Grid
from ..geometry.measures import MEASURES
from ..io import paths, rasters
from ..io.bags import FEWEST_SAMPLED
from ..io.coarse import response_name
from ..io.covariate import Covariate
from ..io.observations import Observations
from ..io.pixel_tables import PixelColumns
from ..io.spreadsheets import TableOptions
from ..kinds import KINDS
from ..kinds.proportion import PERCENTAGES, SHARES, SUCCESSES
from ..protocols.methods import method_names


def _located(given: Any, info: ValidationInfo) -> Path | paths.File:
    """Resolve a path relative to the config, with ${NAME} taken from the environment."""
    if not paths.is_path(given):
        raise ValueError(f"is {given!r}. Give a path in quotes")
    template = os.fspath(given)
    for name in (name for name in _VARIABLE.findall(template) if name not in os.environ):
        raise ValueError(f"uses ${{{name}}}, which is not set. Set it, or write the path out")
    file = paths.located(os.path.expanduser(_VARIABLE.sub(lambda m: os.environ[m[1]], template)))
    if file.is_remote:  # what the environment holds may be a token, so it is not shown
        return paths.File(file.text, template)
    from_here = str(paths.located(template).on_disk).startswith("$")
    folder = Path.cwd() if from_here else info.context or Path()
    return folder / file if file.is_plain else file.absolute(folder)


def _folder(given: Any, info: ValidationInfo) -> Path:
    path = _located(given, info)
    if not isinstance(path, Path):
        raise ValueError(f"is {path}. Give a folder on this machine")
    return path


def _nodata(given: Any) -> Any:
    if strays := [one for one in given if type(one) not in (int, float, str)]:
        raise ValueError(f"holds {strays[0]!r}. Give numbers, or texts in quotes")
    return given


def _one_of(known: Callable[[], Collection[str]]) -> AfterValidator:
    """Make a type like a `Literal`, for names to which a user's own code may add."""

    def check(name: str) -> str:
        if name not in known():
            *others, last = map(repr, known())
            raise ValueError(f"is {name!r}. Input should be {', '.join(others)} or {last}")
        return name

    return AfterValidator(check)


def _limit(given: Any) -> Any:
    for value in given.values() if isinstance(given, dict) else [given]:
        if type(value) not in (int, float) or not math.isfinite(value):
            raise ValueError(f"is {value!r}. Give a number, with no quotes")
    return given


def _classes(given: list[Any]) -> list[Any]:
    if strays := [one for one in given if type(one) not in (int, str)]:
        raise ValueError(f"holds {strays[0]!r}. Give names in quotes, and codes as whole numbers")
    return given


def _flag_or_names(given: Any) -> bool | list[str]:
    if type(given) is bool or (type(given) is list and all(type(one) is str for one in given)):
        return given
    raise ValueError(f'is {given!r}. Give true or false, or a list of columns such as ["type"]')


def _given_as(given: Any) -> Any:
    for one in given.values() if type(given) is dict else [given]:
        if one not in (SHARES, PERCENTAGES, SUCCESSES):
            raise ValueError(f'is {one!r}. Give "{SHARES}", "{PERCENTAGES}" or "{SUCCESSES}"')
    return given


def _sample(given: Any) -> int | str:
    if given in ("auto", "all") or (type(given) is int and given >= FEWEST_SAMPLED):
        return given
    raise ValueError(f'is {given!r}. Give {FEWEST_SAMPLED} or more, "auto" or "all"')


def _size(given: Any) -> str | float:
    try:
        bytes_in(given)
    except InputError as error:
        raise ValueError(str(error).removeprefix("memory ").rstrip(".")) from error
    return given


def _units(given: Any) -> str | dict[str, str]:
    if any(type(one) is not str for one in (given.values() if type(given) is dict else [given])):
        raise ValueError(f'is {given!r}. Give a text such as "t/ha", or a table of them by column')
    return given


_OF_SHAPES = ("measure", "layer", "crs", "table", "id", *TableOptions._fields)
_VARIABLE = re.compile(r"\$\{(\w+)\}")
Measure = Annotated[str, _one_of(lambda: MEASURES)]
File = Annotated[Any, AfterValidator(_located), PlainSerializer(str, when_used="json")]
Folder = Annotated[Path, BeforeValidator(_folder)]
Count = Annotated[int, Field(gt=0)]
one_or_more = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_by_place = BeforeValidator(lambda value: value if isinstance(value, dict) else {"space": value})
_band = BeforeValidator(lambda value: str(value) if type(value) is int else value)  # its number
Names = Annotated[list[str], one_or_more]
Limit = Annotated[Any, AfterValidator(_limit)]
Units = Annotated[Any, AfterValidator(_units)]
Classes = Annotated[list[Any], one_or_more, AfterValidator(_classes)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class TableKeys(Section):
    """The keys that settle what a file leaves in doubt."""

    decimal: Literal[".", ","] | None = None
    nodata: Annotated[list[Any], one_or_more, AfterValidator(_nodata)] | None = None
    encoding: str | None = None
    sheet: str | None = None
    table_id: str | None = None

    @property
    def table_options(self) -> TableOptions:
        return TableOptions.from_attributes(self)


class RasterPath(Section):
    """A path, or `{ path = ..., variable = ... }`."""

    path: File
    variable: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"path": given}

    @model_serializer
    def _as_given(self) -> Any:
        given = {k: v if k == "nodata" else str(v) for k, v in self if v is not None}
        return given if len(given) > 1 else given["path"]

    @property
    def source(self) -> Covariate:
        return Covariate(self.path, variable=self.variable)


class Weights(TableKeys, RasterPath):
    """A raster; polygons with a `column`; or shapes with a `measure`."""

    column: str | None = None
    measure: Measure | None = None
    layer: str | None = None
    crs: str | None = None
    table: File | None = None
    id: str | None = None
    gaps: Literal["empty"] | None = None

    @property
    def source(self) -> Covariate:
        options = {key: getattr(self, key) for key in ("variable", "gaps", *_OF_SHAPES)}
        return Covariate(self.path, columns=self.column, **options)


class ObservationsSection(TableKeys):
    path: File
    id: str | None = None
    kind: Annotated[list[Annotated[str, _one_of(KINDS.keys)]], one_or_more]
    layer: str | None = None
    table: File | None = None
    weights: Weights | None = None  # with pixel tables, the name of a column
    downsample: Literal["mean", "max"] = "mean"
    trials: Annotated[str | dict[str, str] | None, _band] = None
    standard_error: Annotated[str | dict[str, str] | None, _band] = None
    variable: Annotated[str | None, _band] = None
    response: Annotated[list[str], Field(min_length=1, validate_default=True)] = []
    name: str | None = None
    suppressed: Any = None
    subgroup: bool | dict[str, bool] | None = None
    part: str | None = None
    blur: float | None = None
    gaps: Literal["predict"] | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    features: Names = []
    categorical: Names = []
    group: str | None = None
    places: dict[str, list[str]] = {}
    derived: dict[str, str] = {}
    minimum: Limit = None
    maximum: Limit = None
    pixels: Annotated[Any, AfterValidator(_sample)] = "auto"
    units: Units = {}
    given_as: Annotated[Any, AfterValidator(_given_as)] = None

    @field_validator("response", mode="before")
    @classmethod
    def _named(cls, given: Any, info: ValidationInfo) -> Any:
        """Take a raster's response from its variable or band."""
        if given != [] or "path" not in info.data:
            return (given or ["unread"]) if isinstance(given, list) else [given]
        keys = "variable", "standard_error", "trials", "nodata"
        source = Observations(info.data["path"], **{key: info.data.get(key) for key in keys})
        if not source.is_raster:
            raise ValueError("is missing. Add it")
        try:
            return [response_name(source)]
        except InputError as error:
            raise ValueError(f"is missing, and cannot be told. {str(error).rstrip('.')}") from error

    @field_serializer("suppressed", when_used="json")
    def _without_infinity(self, given: Any) -> Any:
        return given and [None if end == math.inf else end for end in given]

    @property
    def source(self) -> Observations:
        keys = (one.name for one in fields(Observations) if one.name != "source")
        return Observations(self.path, **{key: getattr(self, key) for key in keys})

    def options(self, *keys: str) -> dict[str, Any]:
        """What is observed, and some more keys, as a reader takes them."""
        keys = "response", "trials", "standard_error", "given_as", "suppressed", *keys
        options = {key: getattr(self, key) for key in keys}
        return options | {"kind": self.kind[0] if len(self.kind) == 1 else self.kind}

    @property
    def responses(self) -> tuple[Response, ...]:
        return responses_of(**self.options())


class CovariateSection(TableKeys):
    path: File
    name: str | None = None
    categorical: Annotated[Any, AfterValidator(_flag_or_names)] = None
    variable: str | None = None
    subsample: Count | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    spatial: bool = False
    crs: str | None = None
    legend: File | None = None
    exclude: Classes = []
    effect: Literal["auto", "direct", "context"] = "auto"
    measure: Measure | None = None
    layer: str | None = None
    table: File | None = None
    id: str | None = None
    targets: Annotated[Names, Field(min_length=1)] | None = None
    units: Units = {}
    gaps: Literal["nearest"] | None = None

    @property
    def source(self) -> Covariate:
        keys = "name", "categorical", "variable", "legend", "effect", "columns", "targets", "gaps"
        options = {key: getattr(self, key) for key in (*keys, *_OF_SHAPES)}
        return Covariate(self.path, exclude=tuple(self.exclude), **options)

    @property
    def pixel_columns(self) -> PixelColumns:
        rest = self.categorical, self.spatial, self.crs, self.table_options
        return PixelColumns(self.path, self.columns or [], self.name, *rest)


class ModelSection(Section):
    method: Annotated[str, _one_of(method_names)] = "auto"
    kernel: Literal["default", "layers", "multi-target"] = "default"
    varying: Annotated[dict[str, Names], _by_place] = {}
    mean: Literal["zero", "elastic-net"] = "zero"
    order: Count = 1
    likelihood: Literal["default", "poisson", "binomial"] = "default"
    link_first: bool = True
    inducing: Literal["terms", "bags"] = "terms"
    train_inducing: bool = False


class TrainingSection(Section):
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    steps: Count | None = None
    batch_size: Count | None = None
    learning_rate: Annotated[float, Field(gt=0)] | None = None
    gamma: Annotated[float, Field(gt=0, le=1)] | None = None
    decay: bool = True
    checkpoint: Folder | None = None
    tensorboard: Folder | None = None
    strategy: Literal["single", "mirrored", "multi-worker"] = "single"
    precision: Literal["float64", "float32"] = "float64"
    jit: bool = False

    @property
    def stepped(self) -> list[str]:
        """The settings that only the variational model's minibatch steps have."""
        unusual = {"batch_size": self.batch_size, "strategy": self.strategy != "single"}
        unusual |= {"precision": self.precision != "float64", "jit": self.jit}
        return [key for key, value in unusual.items() if value]


class TruthSection(RasterPath):
    """A raster; or polygons or points with a `column`."""

    column: str | None = None
    target: str | None = None
    time: Any = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `score` that choose a band."""
        time = str(self.time) if isinstance(self.time, date) else self.time
        return {"column": self.column or self.variable, "target": self.target, "time": time}


class ValidationSection(Section):
    truth: Annotated[list[TruthSection], one_or_more] = []
    scheme: Literal["random", "spatial", "forward"] = "random"
    folds: Count = 5
    baselines: bool = True
    split: bool = True


class OutputSection(Section):
    grid: RasterPath | None = None
    resolution: Annotated[float, Field(gt=0)] | None = None
    zones: File | None = None
    zones_layer: str | None = None
    points: File | None = None
    given: Names = []
    threshold: Limit = None
    rate_threshold: Limit = None
    format: Literal["geotiff", "netcdf", "zarr"] = "geotiff"
    conserve: bool | None = None
    whole_numbers: bool = False
    draws: Annotated[int, Field(ge=2)] = 200

    @property
    def map_file(self) -> str:
        """The name of the file that holds the estimates."""
        return {"geotiff": "mean.tif", "netcdf": "maps.nc", "zarr": "maps.zarr"}[self.format]

    def read_grid(self) -> Grid | None:
        return rasters.read_grid(self.grid and self.grid.source)


class ComputeSection(Section):
    workers: Count | None = None
    memory: Annotated[Any, AfterValidator(_size)] = None
    scheduler: Annotated[str, Field(min_length=1)] | None = None
