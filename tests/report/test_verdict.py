import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import magg
from magg.errors import Caution
from magg.evaluation.cautions import cautions_for
from magg.report.results import Results
from magg.report.verdict import verdict_on

BAGS = magg.simulate.example_bags()


def validation(miss, sd):
    """Of a model that misses by so much, where area weights miss by 1. Also its cautions."""
    model = {"mean": BAGS.y + miss, "sd": sd}
    model |= {"lower": BAGS.y + miss - 2 * sd, "upper": BAGS.y + miss + 2 * sd}
    parts = {"magg": model, "area weights": {"mean": BAGS.y + 1}}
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
    assert f"error was {miss:.0%} of" in found.evidence[0]


def test_a_few_misses_that_chance_explains_bring_no_caution():
    assert validation(np.where(np.arange(30) < 4, 0.5, 0), 0.1)[1] == []
    assert len(validation(np.where(np.arange(30) < 7, 0.5, 0), 0.1)[1]) == 1


def test_a_model_that_was_not_tested_never_passes():
    assert verdict().level == "untested"
    assert "magg validate" in verdict().evidence[0]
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
