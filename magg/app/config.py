"""The config file as a whole: reading it, and refusing settings that cannot go together."""

from __future__ import annotations

import difflib
import json
import os
import re
import sys
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import geopandas as gpd
from pydantic import (
    Field,
    ValidationError,
    model_validator,
)

from ..errors import InputError, listed
from ..io.covariate import Covariate
from ..io.formats import is_table
from ..io.paths import located, redacted
from ..io.regions import read_zones
from ..kinds import KINDS
from .sections import (
    ComputeSection,
    CovariateSection,
    ModelSection,
    ObservationsSection,
    OutputSection,
    Section,
    TrainingSection,
    ValidationSection,
    one_or_more,
)

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


_FOR_SHAPES = ("measure", "layer", "table", "id")
_FOR_POINTS = ("features", "categorical", "group", "places", "derived")


class Config(Section):
    observations: Annotated[list[ObservationsSection], one_or_more, Field(min_length=1)]
    covariates: list[CovariateSection] = Field(default_factory=list)
    model: ModelSection = ModelSection()
    training: TrainingSection = TrainingSection()
    validation: ValidationSection = ValidationSection()
    output: OutputSection = OutputSection()
    compute: ComputeSection = ComputeSection()

    @property
    def form(self) -> Literal["points", "tables", "landscape"]:
        """The form of the covariates: the observations' columns, tables, or data on the ground."""
        first, output = self.observations[0], self.output
        if self.has_coarse_raster:
            return "landscape"
        if not self.covariates:
            wanted = output.zones or output.grid or output.resolution or first.weights
            regions = wanted and not (first.x or first.features or is_table(first.path))
            return "landscape" if regions else "points"
        return "tables" if is_table(first.path) and not first.x else "landscape"

    @cached_property
    def has_coarse_raster(self) -> bool:
        return any(seen.source.is_raster for seen in self.observations)

    @property
    def time(self) -> str | None:
        """The observations' time column. A raster needs none."""
        return next((seen.time for seen in self.observations if seen.time), None)

    def by_responses(self) -> list[tuple[list[str], list[ObservationsSection]]]:
        """Group the responses by the sections that observe them. Those are their sources."""
        groups: dict[tuple[int, ...], list[str]] = {}
        for name in dict.fromkeys(name for seen in self.observations for name in seen.response):
            sections = (n for n, seen in enumerate(self.observations) if name in seen.response)
            groups.setdefault(tuple(sections), []).append(name)
        return [(names, [self.observations[n] for n in key]) for key, names in groups.items()]

    @property
    def sources(self) -> list[Covariate]:
        """The covariates and the weights of a landscape."""
        sections = *self.covariates, *(seen.weights for seen in self.observations)
        return [section.source for section in sections if section]

    @property
    def has_map(self) -> bool:
        """Whether cells are mapped, and not zones alone."""
        asked = self.output.grid or self.output.resolution
        return bool(asked) or any(source.is_raster for source in self.sources)

    @property
    def method(self) -> str:
        """The model's method, which is "auto" only if no setting needs the variational one."""
        model = self.model
        variational = self.training.stepped or model.inducing == "bags" or model.train_inducing
        return "variational" if model.method == "auto" and variational else model.method

    @property
    def needs_steps(self) -> bool:
        """Whether some setting keeps a variational model from being fitted by exact solves."""
        training, model = self.training, self.model
        tuned = training.steps or training.learning_rate or training.gamma or not training.decay
        is_default = model.kernel == "default" and model.inducing == "terms" and model.link_first
        return bool(tuned or training.stepped or model.train_inducing or not is_default)

    @property
    def is_resumable(self) -> bool:
        """Whether a run may go on from its kept fit.

        Workers that train together must all do the same, whatever their own disks hold.
        """
        return self.training.strategy != "multi-worker"

    @property
    def is_chief(self) -> bool:
        """Whether this process writes the results. Of workers that train together, one does."""
        if self.training.strategy != "multi-worker":
            return True
        try:
            config = json.loads(os.environ["TF_CONFIG"])
            first = "chief" if "chief" in config["cluster"] else "worker"
            return (config["task"]["type"], int(config["task"]["index"])) == (first, 0)
        except (KeyError, TypeError, ValueError):  # the strategy says what is wrong
            return True

    @property
    def paths(self) -> list[Path]:
        """List the files that the config names on this machine."""
        sections = (
            *self.observations,
            *self.covariates,
            *self.validation.truth,
            self.training,
            self.output,
        )
        values = [value for section in sections for _, value in section]
        values += [inner for value in values if isinstance(value, Section) for _, inner in value]
        return [located(value).on_disk for value in values if isinstance(value, os.PathLike)]

    def read_zones(self) -> gpd.GeoDataFrame | None:
        """Read the zones asked for; or with no map, those of the first covariate or weights."""
        if self.output.zones:
            return read_zones(self.output.zones, self.output.zones_layer, self.observations[0].crs)
        first = self.first_zones
        return first and read_zones(first.source, first.layer, first.crs)

    @property
    def first_zones(self) -> Covariate | None:
        if self.form != "landscape" or self.has_map:
            return None
        return next((s for s in self.sources if s.columns and "{time}" not in str(s.source)), None)

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Config:
        if conflicts := [conflict for conflict, present in _conflicts(self).items() if present]:
            raise ValueError(".\n  ".join(conflicts))
        return self


def read_config(path: Path) -> Config:
    with located(path).reading("as UTF-8 text", "Save it as UTF-8."):
        text = path.read_text("utf-8-sig")
    try:
        return Config.model_validate(tomllib.loads(text), context=path.parent)
    except tomllib.TOMLDecodeError as error:
        hint = "Put text in quotes, and write paths with / rather than \\."
        if "\u00a0" in text:
            hint = "It has no-break spaces, as text from a web page may. Make them plain spaces."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error
    except ValidationError as error:
        problems = "\n  ".join(redacted(_explain(problem)) for problem in error.errors())
        raise InputError(f"In {path}:\n  {problems}") from error
    except (RecursionError, OverflowError, ValueError) as error:
        raise InputError(f"{path} has a huge number, or is nested too deep. Mend it.") from error


def _explain(problem: Any) -> str:
    keys = [part for part in problem["loc"] if isinstance(part, str)]
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    place = re.sub(r"^observations\.1\.", "observations.", place).replace("kind.1", "kind")
    place = place.replace("truth.1", "truth")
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


def _conflicts(config: Config) -> dict[str, Any]:
    """Each conflict with its remedy, and whether the config has it."""
    return _input_conflicts(config) | _model_conflicts(config)


def _keys_given(sections: list[Any], *keys: str) -> str:
    given: list[Section] = sections
    return listed(key for key in keys if any(getattr(section, key) for section in given))


def _input_conflicts(config: Config) -> dict[str, Any]:
    form, seen, output = config.form, config.observations, config.output
    on_the_ground = [
        _keys_given(seen, "name", "variable", "blur", "gaps"),
        _keys_given([config.validation], "truth"),
    ]
    keys = {
        "landscape": [
            _keys_given(seen, *_FOR_POINTS),
            _keys_given([output], "points", "given"),
            _keys_given(config.covariates, "spatial"),
        ],
        "tables": [
            *on_the_ground,
            _keys_given(seen, "table", "crs", *_FOR_POINTS),
            _keys_given([output], "grid", "resolution", "zones", "points", "given"),
            _keys_given(config.covariates, "legend", "exclude", "targets", "gaps", *_FOR_SHAPES),
            _keys_given(
                [s.weights for s in seen if s.weights], "column", "crs", "gaps", *_FOR_SHAPES
            ),
            "a list under categorical"
            * any(type(c.categorical) is list for c in config.covariates),
        ],
        "points": [
            *on_the_ground,
            _keys_given(seen, "table", "weights", "part", "subgroup"),
            _keys_given([output], "zones", "conserve", "whole_numbers"),
        ],
    }
    what = {
        "landscape": "rasters and zones",
        "tables": "pixel tables",
        "points": "points with no rasters",
    }
    responses = [*dict.fromkeys(name for s in seen for name in s.response)]
    shapes = [s for s in seen if not s.source.is_raster]
    has_zones = output.zones or config.first_zones
    fitted: list[Any] = [(str(s.path), name) for s in seen for name in s.response if not s.table]
    fitted += [
        (str(c.path), name) for c in config.covariates for name in c.columns or (c.variable,)
    ]
    unknown = [name for c in config.covariates for name in c.targets or () if name not in responses]
    strays = listed(filter(None, keys[form]))
    return {
        f"pixels cannot be used with {what[form]}. Remove it": form != "landscape"
        and any(s.pixels != "auto" for s in seen),
        f"{strays} cannot be used with {what[form]}. Remove it": strays,
        "covariates is missing. Add [[covariates]] or [output] zones; or for points, name x and "
        "y": form == "points" and not (seen[0].x or seen[0].features),
        "observations.id is missing. Add it": any(
            not s.id and not s.x and form != "points" for s in shapes
        ),
        "x and y go together. Name both": any(bool(s.x) != bool(s.y) for s in seen),
        "points among rasters need a crs. Add it": form == "landscape"
        and any(s.x and not s.crs and is_table(s.path) for s in seen),
        "several [[observations]] need rasters. Put the targets in one table": len(seen) > 1
        and form != "landscape",
        "all [[observations]] need the same time column": len(
            {s.time for s in shapes} | {config.time for _ in shapes}
        )
        > 1,
        "each pixel table needs its columns. Name them": form == "tables"
        and not all(c.columns for c in config.covariates),
        "with points and no rasters, grid and resolution are for the maps of varying coefficients. "
        "Add [[covariates]] for a map of the response": form == "points"
        and (output.grid or output.resolution)
        and not any(config.model.varying.values()),
        "whole_numbers is for counts and compositions. Remove it": output.whole_numbers
        and not any(KINDS[kind].discrete for s in seen for kind in s.kind),
        "threshold is for zones. Give zones, or remove it": not has_zones
        and (output.threshold, output.rate_threshold) != (None, None),
        "format is for a map of cells. Give a raster, a grid or a resolution, or remove it": (
            output.format != "geotiff" and not (form == "landscape" and config.has_map)
        ),
        "the truth is among the observations or the covariates, so its score would mean nothing. "
        "Keep it apart": any(
            (str(truth.path), truth.options["column"]) in fitted
            for truth in config.validation.truth
        ),
        "there is no raster, so nothing says where to estimate. Give zones, a grid or a resolution "
        "under [output]": form == "landscape" and not (config.has_map or has_zones),
        f"targets names {listed(unknown)}, and the responses are {listed(responses)}": unknown
        and not any(s.part for s in seen),
        "given names responses in the points file. Give points, and some of the responses": (
            output.given and not (output.points and set(output.given) <= set(seen[0].response))
        ),
    }


def _model_conflicts(config: Config) -> dict[str, Any]:
    model, stepped = config.model, listed(config.training.stepped)
    kinds = [KINDS[name] for name in dict.fromkeys(k for s in config.observations for k in s.kind)]
    whole = model.method in ("exact", "local", "max-and-smooth")
    not_gaussian = listed(kind.name for kind in kinds if not kind.gaussian)

    def unsuited_to(likelihood: str) -> str:
        return listed(kind.name for kind in kinds if likelihood.title() not in kind.likelihoods)

    unsuited = "" if model.likelihood == "default" else unsuited_to(model.likelihood)
    return {
        'order is for kernel = "layers". Set that, or remove it': model.order > 1
        and model.kernel != "layers",
        "varying is for the default kernel. Remove one of them": any(model.varying.values())
        and model.kernel != "default",
        'effect = "context" is for the default kernel and its models. Remove it': any(
            covariate.effect == "context" for covariate in config.covariates
        )
        and (
            model.kernel != "default"
            or model.inducing == "bags"
            or model.method == "max-and-smooth"
        ),
        "a covariate's targets are for the default kernel. Remove one of them": any(
            covariate.targets for covariate in config.covariates
        )
        and model.kernel != "default",
        "a composition has its own likelihood, fixed inducing points by term, the link "
        "first and no mean. Remove the other settings": any(kind.composed for kind in kinds)
        and (
            model.inducing == "bags"
            or model.train_inducing
            or not model.link_first
            or model.mean != "zero"
            or model.likelihood != "default"
        ),
        'kernel = "multi-target" needs several responses': model.kernel == "multi-target"
        and len({name for seen in config.observations for name in seen.response}) < 2,
        f"the {model.method} method is for means and totals, not a {not_gaussian}. Use "
        '"variational"': model.method in ("exact", "local") and not_gaussian,
        'the local method makes no maps from rasters. Use "auto"': model.method == "local"
        and config.form == "landscape",
        f'max-and-smooth is for counts, not a {unsuited_to("poisson")}. Use "auto"': (
            model.method == "max-and-smooth" and unsuited_to("poisson")
        ),
        f'{model.method} takes no {stepped}. Remove it, or use "variational"': whole and stepped,
        f"a {model.likelihood} likelihood cannot describe a {unsuited}. Remove it": unsuited,
    }
