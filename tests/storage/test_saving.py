import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from tests import zoo

STORED = Path(__file__).parents[1] / "stored"
CASES = [
    (magg.MVBAgg, "own", "Gaussian"),
    (magg.MVBAgg, "graphs", "BetaBinomial", "KnownError"),
    (magg.VBAgg, "additive", "NegativeBinomial"),
    (magg.AggregatedGPR, "primal", "KnownError", "Gaussian"),
    (magg.DistributionGPR, "dual", "Gaussian"),
]


def shaken(model, rng):
    for variable in model.trainable_variables:
        variable.assign_add(0.1 * rng.normal(size=variable.shape))
    return model


def rewritten(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    members["magg.json"] = change(members["magg.json"].decode())
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join([case[0].__name__, *case[1:]]))
def test_saving_and_loading_is_the_identity(rng, tmp_path, case):
    model, bags = zoo.build(*case)
    magg.save(shaken(model, rng), tmp_path / "model")
    magg.save(bags, tmp_path / "bags")
    again = magg.load(tmp_path / "model", classes=[zoo.ForMatrices])
    pd.testing.assert_frame_equal(
        again.predict_bags(magg.load(tmp_path / "bags")), model.predict_bags(bags), check_exact=True
    )
    assert len(again.trainable_variables) == len(model.trainable_variables)


def test_priors_and_chains_are_kept(tmp_path):
    bags = zoo.bags_for("Poisson")
    default, sampled = magg.default_model(bags), magg.MaxAndSmooth(bags, ranges=[2, 4])
    sampled.sample(20, burn_in=5, chains=1)
    for model in default, sampled:
        magg.save(model, tmp_path / type(model).__name__)
    assert magg.load(tmp_path / "MVBAgg").log_prior_density() == default.log_prior_density() != 0
    maps = (
        magg.disaggregate(m, bags, draws=4) for m in (sampled, magg.load(tmp_path / "MaxAndSmooth"))
    )
    assert_array_equal(*(found["sd"] for found in maps))


@pytest.mark.slow
def test_a_fresh_process_gives_identical_maps(rng, tmp_path):
    model, bags = zoo.build(*CASES[2])
    magg.save(shaken(model, rng), tmp_path / "model")
    magg.save(bags, tmp_path / "bags")
    code = "import magg, numpy; both = map(magg.load, ['model', 'bags']); "
    code += "numpy.save('sd', magg.disaggregate(*both).sd)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    assert_array_equal(np.load(tmp_path / "sd.npy"), magg.disaggregate(model, bags)["sd"])


def test_files_that_cannot_be_opened_say_why(tmp_path):
    model, path = zoo.build(*CASES[0])[0], tmp_path / "model"
    harms = {
        "classes=": lambda: None,
        "cut short": lambda: path.write_bytes(path.read_bytes()[:-100]),
        "not a file that magg wrote": lambda: path.write_text("id,value"),
        "Upgrade magg": lambda: rewritten(
            path, lambda text: json.dumps(json.loads(text) | {"format": 4})
        ),
        "needs os.getcwd": lambda: rewritten(
            path, lambda text: text.replace("user.ForMatrices", "os.getcwd")
        ),
    }
    for message, harm in harms.items():
        magg.save(model, path)
        harm()
        with pytest.raises(magg.InputError, match=message):
            magg.load(path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    bags = zoo.bags_for("Gaussian")
    magg.save(bags, tmp_path / "bags")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        magg.save(bags[:2], tmp_path / "bags")
    assert len(magg.load(tmp_path / "bags")) == 9
    assert [path.name for path in tmp_path.iterdir()] == ["bags"]


@pytest.mark.parametrize("name", ["variational", "exact", "local", "sampled"])
def test_format_1_still_opens(name):
    """These files are never written again. A later format has to migrate them."""
    model, bags = (
        magg.load(STORED / "format-1" / f"{name}-{part}.magg") for part in ("model", "bags")
    )
    expected = json.loads((STORED / "format-1" / "means.json").read_text())[name]
    assert_allclose(
        model.predict_bags(bags)["mean"], expected, rtol=0.02 if name == "variational" else 1e-6
    )


@pytest.mark.slow
def test_format_1_checkpoints_and_stores_still_open(tmp_path):
    store = magg.BagStore(STORED / "format-1" / "store")
    (tmp_path / "checkpoint.magg").write_bytes(
        (STORED / "format-1" / "checkpoint.magg").read_bytes()
    )
    model, steps = magg.load(STORED / "format-1" / "unfitted-model.magg"), []
    history = magg.fit(
        model,
        store,
        steps=27,
        checkpoint=tmp_path,
        callbacks=[lambda step, **_: steps.append(step)],
    )
    assert steps == [27]
    assert history.objective[-2:].min() > history.objective[:2].max()
    assert history.objective[-1] == pytest.approx(history.objective[24], rel=0.1)


def npy(header):
    return b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode()


@pytest.mark.parametrize(
    ("content", "array"),
    [
        ("[" * 100_000 + "]" * 100_000, ""),
        ('{"same": ' * 900 + "0" + "}" * 900, ""),
        ("9" * 5000, ""),
        (None, f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({10**13},)}}"),
        (None, f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({10**30}, 0)}}"),
        (None, "{'descr': " + "(" * 5000),
        (None, " " * 60_000),
    ],
    ids=["nested", "nested less", "long", "huge", "huger", "unclosed", "long header"],
)
def test_a_huge_header_or_deep_nesting_is_an_error(tmp_path, content, array):
    content = content or '{"array": 0, "scalar": false}'
    with zipfile.ZipFile(tmp_path / "model.magg", "w") as archive:
        archive.writestr("magg.json", f'{{"format": 2, "content": {content}}}')
        archive.writestr("0.npy", npy(array))
    with pytest.raises(magg.InputError, match="not a file that magg wrote"):
        magg.load(tmp_path / "model.magg")
