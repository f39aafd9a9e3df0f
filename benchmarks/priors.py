"""Chooses the residual's priors that regions cannot tell, from the real truths.

Each is tried at a value on either side of today's, with the others as they are. The loss is the
mean log error plus the mean log interval score. Every truth is then scored at the values that the
other truths choose, which is the figure to expect of a new one.
"""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import magg
from magg import priors
from magg.residual.inference import fit_residual

from .measuring import on_each_core, show
from .testbed.scores import estimates, fitted, scores
from .testbed.truths import REAL, truth_named
from .truths import summary

STEPS = {  # by the name of their table in `magg.priors`. Those of CLUMPS act on counts alone
    ("RESIDUAL", "nugget"): 0.3,
    ("CLUMPS", "tilt"): 0.25,
    ("CLUMPS", "within"): 0.15,
}
Choice = tuple[int, ...]  # -1, 0 or 1 step, for each prior
TODAY: Choice = (0,) * len(STEPS)


def values(choice: Choice) -> dict[tuple[str, str], float]:
    pairs = zip(STEPS.items(), choice, strict=True)
    return {(t, key): getattr(getattr(priors, t), key) + n * step for ((t, key), step), n in pairs}


def scored(folder: Path, job: tuple[str, list[Choice]]) -> list[dict[str, float]]:
    """One truth, at each of some choices. Only the fit's last stage reads these priors."""
    warnings.simplefilter("ignore")
    (name, choices), results = job, dict[str, dict[str, float]]()
    problem, path = truth_named(name), folder / f"{name}.magg"
    model, bags = (magg.load(path), problem.bags()) if path.exists() else fitted(problem)[:2]
    magg.save(model, path)
    acting = [table == "RESIDUAL" or problem.kind == "count" for table, _ in STEPS]
    for choice in dict.fromkeys(choices := [tuple(np.multiply(c, acting)) for c in choices]):
        tables = {table: getattr(priors, table) for table, _ in STEPS}
        for (table, key), value in values(choice).items():
            tables[table] = replace(tables[table], **{key: value})
        with patch.multiple(priors, **tables):
            fit_residual(model, bags, 0)
            results[str(choice)] = scores(problem, estimates(problem, model, bags))
    return [results[str(choice)] for choice in choices]


def chosen(losses: np.ndarray) -> Choice:
    """From losses [truths, priors, 3]."""
    return tuple(losses.mean(axis=0).argmin(axis=1) - 1)


def main() -> None:
    names, count = list(REAL), len(STEPS)
    grid = [tuple(n * (np.arange(count) == p)) for p in range(count) for n in (-1, 0, 1)]
    with tempfile.TemporaryDirectory() as folder:
        work = partial(scored, Path(folder))
        tried = on_each_core(work, [(name, grid) for name in names])
        losses = np.log([[one["error"] * one["interval score"] for one in row] for row in tried])
        losses = losses.reshape(len(names), count, 3)
        today = pd.DataFrame([row[1] for row in tried], names)
        show(today.to_dict("index"))
        over = (losses - losses[..., 1:2]).mean(axis=0)
        rows = zip(values(TODAY).items(), values(chosen(losses)).values(), over, strict=True)
        show(
            {
                k: {"today": v, "chosen": best, "lower": d[0], "higher": d[2]}
                for (k, v), best, d in rows
            }
        )
        choices = [chosen(np.delete(losses, n, axis=0)) for n in range(len(names))]
        jobs = [(name, [c]) for name, c in zip(names, choices, strict=True) if c != TODAY]
        again = {job[0]: row[0] for job, row in zip(jobs, on_each_core(work, jobs), strict=True)}
    left_out = pd.DataFrame(today.to_dict("index") | again).T
    print(
        f"With one left out, the others choose as all do in {choices.count(chosen(losses))} cases."
    )
    show({"today's priors": summary(today), "each left out in turn": summary(left_out)})
