"""What the report says first: what was mapped, how far to trust it, and what to do."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.wholes import describe_wholes
from ..errors import Caution, listed
from ..evaluation.accuracy import FLAT, MAP
from ..evaluation.cautions import UNCONVERGED
from ..kinds import KINDS
from .labels import cell_units, number
from .results import Results, zones_inside

_MANY_CELLS = 5000  # in a region of counts, beyond which it says little of one cell's scatter
_RIVALS = {"forest": "A random forest", "centroid GP": "A GP on the regions' centroids"}


class BedFigures(NamedTuple):
    """What docs/benchmarks.md gives for the real truths. Errors are over the flat map's."""

    truths: int = 21
    least: float = 0.34
    median: float = 0.78
    most: float = 1.0
    least_held: float = 0.89
    compared: int = 17  # with the dense rival
    lost: int = 5
    worst: float = 1.2  # of the whole test bed


TEST_BED = BedFigures()


class Advice(NamedTuple):
    findings: list[str]
    remedy: str


class Verdict(NamedTuple):
    level: str  # "failed", "doubtful", "untested" or "passed"
    headline: str
    mapped: list[str]
    evidence: list[str]
    cautions: list[Advice]
    repairs: list[str]  # the other warnings, which are of the inputs


def verdict_on(results: Results, summary: dict[str, Any]) -> Verdict:
    """Reach the verdict on some results and their summary."""
    cautions = _cautions(summary)
    advice: dict[str, list[str]] = {}
    for caution in cautions:
        advice.setdefault(caution.remedy, []).append(caution.finding)
    these = "this map" if results.maps is not None else "these estimates"
    count = "is a caution" if len(advice) == 1 else f"are {len(advice)} cautions"
    if any(caution.grave for caution in cautions):
        level, headline = "failed", f"Do not rely on {these}: the model failed a check."
    elif cautions:
        level, headline = "doubtful", f"Use {these} with care: there {count}."
    elif results.checks or (results.accuracy is not None and results.truth is None):
        level, headline = "passed", "The model passed the checks that your data allow."
    elif not summary["fit"]:
        level = "untested"
        headline = "A saved model was used, and its accuracy was not checked here."
    else:
        level, headline = "untested", "No fault was found, but the model has not been tested."
    return Verdict(
        level,
        headline,
        _what_was_mapped(results),
        [*_evidence(results, summary)],
        [Advice(findings, remedy) for remedy, findings in advice.items()],
        [note for note in summary["warnings"] if not isinstance(note, Caution)],
    )


def _cautions(summary: dict[str, Any]) -> list[Caution]:
    """List one caution of each topic, the grave ones first."""
    cautions = [note for note in summary["warnings"] if isinstance(note, Caution)]
    if summary["fit"] and not summary["fit"]["converged"]:  # also if the user chose its steps
        cautions.append(UNCONVERGED)
    by_topic: dict[str, Caution] = {}
    for caution in sorted(cautions, key=lambda caution: not caution.grave):
        by_topic.setdefault(caution.topic, caution)
    return [*by_topic.values()]


def _what_was_mapped(results: Results) -> list[str]:
    bags = results.bags
    lines = [f"{re.sub('^the ', 'The ', line)}." for line in describe_wholes(bags)]
    if not is_composition(bags):
        return [*(_mapped(results, target) for target in bags.each_target()), *lines]
    regions, hidden = len(set(bags.ids[bags.is_observed])), bags.is_suppressed.sum()
    known = f"{len(bags.targets)} parts of a whole are known for {regions:,} regions"
    helped = listed([*bags.features, *bags.categorical, *["position"] * bool(bags.spatial)])
    said = f"{known}: {listed(bags.targets, len(bags.targets))}. magg has estimated their counts "
    said += f"and shares for {' and '.join(_places(results))}, from {helped}."
    return [said + f" {hidden:,} counts are suppressed, or empty." * bool(hidden), *lines]


def _mapped(results: Results, bags: BagData) -> str:
    """Say what was mapped of one target."""
    name, seen, extensive = bags.response, bags.is_observed, KINDS[bags.kind].extensive
    count = seen.sum() if bags.is_point_data else len(set(bags.ids[seen]))
    times = 1 if bags.is_point_data else len(bags.by_target_and_time())
    known = f"“{name}” is known for {count:,} {'point' if bags.is_point_data else 'region'}"
    known += "s" * int(count != 1) + f" at {times} times" * (times > 1) + f", as a {bags.kind}"
    sources = [source for source in bags.by_source() if source]
    if sources:
        known += f", from {len(sources)} sources ({listed(sources)})"
    elif extensive and times == 1 and count and not bags.is_suppressed.any():
        known += (
            f": {number(bags.y[seen].sum())} {results.units.get(name, '')}".rstrip() + " in all"
        )
    covariates = bags.knowledge.acting_on(bags.response, [*bags.features, *bags.categorical])
    layers = [key for key, layer in bags.layers.items() if set(layer.columns) & set(covariates)]
    helped = listed(layers if bags.geography.landscapes else covariates)
    return (
        f"{known if count else f'No value of “{name}” was given'}. "
        f"magg has estimated it for {' and '.join(_places(results))}, from "
        f"{f'{helped} and ' * bool(helped)}{'position' if bags.spatial else 'the observations'}."
        + _agreement(results, bags)
    )


def _agreement(results: Results, bags: BagData) -> str:
    """Say how the estimates of one target treat its exact, noisy and suppressed values."""
    hidden, exact = bags.is_suppressed, bags.is_exact
    noisy, rows = bags.is_observed & ~exact & ~hidden, results.bags.by_target()[bags.response]
    table = results.regions.iloc[rows]
    if _adds_up(table[bags.is_observed]):
        return " The map agrees exactly with each region's value."
    said = " The map agrees exactly with each exact value." * _adds_up(table[exact])
    said += f" {noisy.sum():,} values have a standard error." * bool(noisy.any())
    return said + f" {hidden.sum():,} counts are suppressed, and known as ranges." * bool(
        hidden.any()
    )


def _places(results: Results) -> list[str]:
    places = []
    if results.maps is not None and results.grid:
        places.append(f"cells of {results.grid.cell_size} ({results.map_file})")
    if results.zones is not None:
        inside = zones_inside(results.zones)
        some = f"the {inside.sum():,} that lie in the regions, of " * (not inside.all())
        places.append(f"{some}{len(inside):,} zones (zones.gpkg)")
    tables = {"pixels (pixels.csv)": results.pixels, "new points (points.csv)": results.points}
    parts = len(results.bags.targets) if is_composition(results.bags) else 1  # rows for each
    places += [f"{len(t) // parts:,} {what}" for what, t in tables.items() if t is not None]
    return places or ["each of them (regions.csv)"]


def _adds_up(table: pd.DataFrame) -> bool:
    if "mapped" not in table or not len(table):
        return False
    small = 1e-6 * table["observed"].abs().max()
    return bool(np.allclose(table["mapped"], table["observed"], 1e-4, small))


def _evidence(results: Results, summary: dict[str, Any]) -> Iterator[str]:
    bags, unit = results.bags, "point" if results.bags.is_point_data else "region"
    if not bags.is_point_data:
        yield from _accuracy(results)
    tests = {
        "cross_validation": f"{unit.title()}s were left out of the fit and predicted.",
        "split": "Neighbouring regions were merged, and the model split them again.",
    }
    for name, check in results.checks.items():
        yield " ".join([tests[name], *_check_scores(check.scores, bags.is_point_data)])
    if not summary["fit"]:
        yield (
            "A saved model was used. Its covariates were held against the fitted ones, and the "
            "cautions in the report of its own run still hold."
        )
    elif not results.checks:
        yield (
            f"The model has not been tested on {unit}s that it did not see. To do that, give the "
            "same config to magg validate."
        )
    yield from _typical_cell(results)
    if not bags.is_point_data:
        yield (
            "No check on regions can see inside them. magg assumes that what holds between "
            "regions also holds within them, so a covariate that only goes with the quantity, "
            "and does not place it, can mislead with no caution. Where a relation runs the other "
            "way within regions, the intervals are too narrow."
        )
    if any(KINDS[kind].linked for kind in bags.kinds.values()) and any(
        bags.knowledge.zonal.values()
    ):
        yield (
            "Small zones can differ more than their regions suggest. The intervals of counts and "
            "proportions are then too narrow, and no check on regions can show it."
        )
    cells = results.grid.whole.size / len(set(bags.ids)) if results.grid else 0
    if cells > _MANY_CELLS and any(KINDS[kind].discrete for kind in bags.kinds.values()):
        yield (
            "A region has thousands of cells, so the interval of one cell comes mostly from a "
            "prior, and may be too wide or too narrow. For sums over areas, ask for zones."
        )


def _typical_cell(results: Results) -> Iterator[str]:
    """Describe the cell with the median estimate, if there is one map and all is at hand."""
    maps = results.maps
    if maps is None or not results.grid or maps["mean"].shape != results.grid.shape:
        return
    mean = maps["mean"].to_numpy().ravel()
    held = np.flatnonzero(np.isfinite(mean) & (mean != 0))
    if len(held):
        cell = np.unravel_index(held[np.argsort(mean[held])[len(held) // 2]], results.grid.shape)
        value, lower, upper = (number(float(maps[k][cell])) for k in ("mean", "lower", "upper"))
        yield (
            f"A typical estimate is {value} {cell_units(results, results.bags.response)}, with a "
            f"95% interval from {lower} to {upper}."
        )


def _accuracy(results: Results) -> Iterator[str]:
    """Say how accurate the map is: by a truth, or else by the range of other maps."""
    if results.accuracy is None:
        bed = TEST_BED
        yield (
            f"With no fine truth, the accuracy of these estimates is not known. On {bed.truths} "
            f"real data sets that have one, magg's error was {bed.least:.0%} to {bed.most:.0%} of "
            f"that of spreading each region's value evenly, and {bed.median:.0%} in the median. "
            f"Its 95% intervals held {bed.least_held:.0%} of the real values or more. A simpler "
            f"rival had the smaller error on {bed.lost} of the {bed.compared} that it takes. "
            f"Misleading covariates have made the error {bed.worst:.0%}. To measure yours, give a "
            "pilot area or a sample as [validation] truth."
        )
        return
    for target, row in results.accuracy.xs(MAP, level="method").iterrows():
        flat = results.accuracy.loc[target, FLAT]
        yield (
            f"Against the truth of {target} in {row['units']:,.0f} cells or zones, which was not "
            f"fitted, the mean absolute error is {number(row['mae'])}, where spreading each "
            f"region's value evenly gives {number(flat['mae'])}. The root mean square error is "
            f"{number(row['rmse'])}, for {number(flat['rmse'])}. The 95% intervals hold "
            f"{row['coverage']:.0%} of the true values."
        )


def _check_scores(table: pd.DataFrame, points: bool) -> Iterator[str]:
    """Put a validation's scores into words, with any rival that did better."""
    targets, even = table.index.unique(0), "the overall mean" if points else "spreading evenly"
    for target in targets:
        row, whose = table.loc[target, "magg"], f"For {target} the" if len(targets) > 1 else "The"
        parts = [f"error was {row['error_ratio']:.0%} of that of {even}"]
        parts *= bool(np.isfinite(row["error_ratio"]))
        if np.isfinite(held := row.get("coverage", np.nan)):
            parts.append(f"95% intervals held {held:.0%} of the real values")
        if parts:
            yield f"{whose} {', and the '.join(parts)}."
        errors = table.loc[target, "mae"]
        for rival in (name for name in _RIVALS if errors.get(name, np.inf) < row["mae"]):
            less = 1 - errors[rival] / row["mae"]
            yield f"{_RIVALS[rival]} beat magg here, with {less:.1%} less error."
    if not points:
        yield "These score whole regions, and not the map, whose error is as a rule larger."
