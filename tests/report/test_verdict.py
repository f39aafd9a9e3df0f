import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import magg
from magg.errors import Caution
from magg.evaluation.cautions import cautions_for
from magg.report.results import Results
from magg.report.verdict import TEST_BED, verdict_on

BAGS = magg.simulate.example_bags()


def validation(miss, sd, **rivals):
    """Of a model that misses by so much, where area weights miss by 1. Also its cautions."""
    model = {"mean": BAGS.y + miss, "sd": sd}
    model |= {"lower": BAGS.y + miss - 2 * sd, "upper": BAGS.y + miss + 2 * sd}
    parts = {"magg": model, "area weights": {"mean": BAGS.y + 1}}
    parts |= {name: {"mean": BAGS.y + error} for name, error in rivals.items()}
    tables = {("temperature", k): pd.DataFrame(v | {"observed": BAGS.y}) for k, v in parts.items()}
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        check = magg.Validation.from_predictions(
            pd.concat(tables, names=["target", "method"]), BAGS
        )
    return check, [one.message.args[0] for one in given]


def verdict(notes=(), fit=True, converged=True, **checks):
    results = Results(BAGS, pd.DataFrame({"observed": BAGS.y}), checks=checks)
    return verdict_on(results, {"warnings": [*notes], "fit": fit and {"converged": converged}})


@pytest.mark.parametrize(
    ("miss", "sd", "level", "words"),
    [
        (0.2, 1, "passed", []),
        (0.98, 1, "doubtful", ["no better than area weights"]),
        (0.2, 0.01, "doubtful", ["only 0% of the held-out values"]),
        (1.5, 1, "failed", ["150% of their error"]),
    ],
)
def test_it_follows_the_validation(miss, sd, level, words):
    check, notes = validation(miss, sd)
    found = verdict(notes, split=check)
    assert (found.level, len(found.cautions)) == (level, len(words))
    assert all(w in advice.findings[0] for w, advice in zip(words, found.cautions, strict=True))
    assert f"error was {miss:.0%} of" in found.evidence[1]
    assert "and not the map" in found.evidence[1]


def test_with_no_truth_it_gives_the_range_of_the_test_bed_and_any_rival_that_won():
    bed, split = verdict(split=validation(0.4, 1, forest=0.3)[0]).evidence[:2]
    assert "is not known" in bed and "34% to 100%" in bed
    assert "A random forest beat magg here, with 25.0% less error" in split
    assert "beat" not in verdict(split=validation(0.4, 1, forest=0.5)[0]).evidence[1]


def test_its_range_is_that_of_the_manuals_table():
    text = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text()
    table = text.split("## Real truths")[1].split("|---|\n")[1].split("\n\n")[0]
    rows = [[cell.strip(" %") for cell in line.split("|")] for line in table.splitlines()]
    ours, held = (np.array([float(row[k]) for row in rows]) for k in (3, 6))
    rival = np.array([float(row[4] or "nan") for row in rows])
    assert TEST_BED[:4] == (len(ours), ours.min(), np.median(ours), ours.max())
    assert TEST_BED.least_held == np.floor(held.min()) / 100
    assert TEST_BED.compared == np.isfinite(rival).sum()
    assert np.sum(rival < ours) <= TEST_BED.lost <= np.sum(rival <= ours)
    assert f"; {TEST_BED.worst:.2f} |" in text


def test_a_few_misses_that_chance_explains_bring_no_caution():
    assert validation(np.where(np.arange(30) < 4, 0.5, 0), 0.1)[1] == []
    assert len(validation(np.where(np.arange(30) < 7, 0.5, 0), 0.1)[1]) == 1


def test_a_model_that_was_not_tested_never_passes():
    assert verdict().level == "untested"
    assert "magg validate" in verdict().evidence[1]
    assert "was not checked" in verdict(fit=None).headline
    assert verdict(converged=False).cautions == [
        (["The fit did not converge."], "Give it more steps.")
    ]


def test_what_three_checks_find_is_said_once_and_the_gravest_is_kept():
    of_the_fit = [
        c
        for c in cautions_for(BAGS, BAGS.y + 0.95 * np.abs(BAGS.y - BAGS.y.mean()).mean(), True)
        if "area weights" in c
    ]
    notes = [*of_the_fit, *validation(0.97, 1)[1], *validation(1.2, 1)[1]]
    assert len(notes) == 3
    ((findings, _),) = verdict(notes).cautions
    assert len(findings) == 1 and "120%" in findings[0]


def test_a_remedy_is_given_once_and_repairs_are_no_cautions():
    notes = [Caution("Of a.", "Do this."), "A ring was repaired.", Caution("Of b.", "Do this.")]
    found = verdict(pickle.loads(pickle.dumps(notes)))
    assert found.cautions == [(["Of a.", "Of b."], "Do this.")]
    assert found.repairs == ["A ring was repaired."]
    assert found.headline == "Use these estimates with care: there is a caution."


def test_zones_outside_the_regions_are_not_said_to_be_estimated():
    results = Results(
        BAGS, pd.DataFrame({"observed": BAGS.y}), zones=pd.DataFrame({"coverage": [0, 0.5, 1]})
    )
    (said,) = verdict_on(results, {"warnings": [], "fit": None}).mapped
    assert "for the 2 that lie in the regions, of 3 zones" in said
