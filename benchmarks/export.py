"""The compiled training step and the head as StableHLO, for a card that has no TensorFlow.

`python -m benchmarks export` writes them to exported/, each with its inputs and the CPU's results.
`replay.py` runs them. They are those of the default model of counts, on the city of `scale.py`.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gpflow
import numpy as np
import tensorflow as tf

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.maps.head import Head
from magg.training.feeds import Feed
from magg.training.natural import Stepper

from .measuring import ROOT, show
from .scale import write_city

SIDE, MOST_BYTES = 887, 40e6
Program = tuple[Callable[..., Any], tuple[Any, ...]]  # a function, and its arguments


def export(path: Path, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    """A program's arguments are the function's own, and then all that it has captured."""
    compiled = tf.function(lambda *given: function(*given), autograph=False, jit_compile=True)
    text = compiled.experimental_get_compiler_ir(*arguments)(stage="stablehlo")
    concrete = compiled.get_concrete_function(*arguments)
    inputs = [one for one in tf.nest.flatten(arguments) if tf.is_tensor(one)]
    inputs += [*map(_value_of, concrete.captured_inputs)]
    arrays = {f"input_{n}": one.numpy() for n, one in enumerate(inputs)}  # before a step moves them
    results = [one for one in tf.nest.flatten(compiled(*arguments)) if one is not None]
    arrays |= {f"result_{n}": one.numpy() for n, one in enumerate(results)}
    np.savez_compressed(path, stablehlo=np.frombuffer(text.encode(), np.uint8), **arrays)


def _value_of(captured: tf.Tensor) -> tf.Tensor:
    """A variable is captured as its handle, which does not show its type."""
    for dtype in (tf.float64, tf.float32, tf.int64) if captured.dtype == tf.resource else ():
        with suppress(tf.errors.InvalidArgumentError):
            return tf.raw_ops.ReadVariableOp(resource=captured, dtype=dtype)
    return captured


def step_of(model: Any, bags: magg.BagData) -> Program:
    """It gives the objective, and the parameters and q(u) after the step."""
    feed = Feed.from_bags(model, bags, min(len(bags), 256), 0, jit=True)
    stepper = Stepper(model, feed, jit=True)
    stepper.gamma.assign(0.3)
    stepper.adam.learning_rate.assign(0.05)

    def step(shards: Any, seed: tf.Tensor) -> list[tf.Tensor]:
        return [stepper._step_on(shards, seed), *(one.read_value() for one in stepper.state)]

    return step, (next(iter(feed.dataset(stepper._cluster, 0))), tf.constant([0, 1], tf.int64))


def head_of(model: Any, bags: magg.BagData, precision: str) -> Iterator[tuple[str, Program]]:
    """Each of its functions, as a map first calls it on its largest tile."""
    calls: dict[str, Program] = {}

    def record(head: Head, function: Any, tile: Any, *others: Any, **static: Any) -> Any:
        known = calls.get(function.__name__)
        if known is None or len(tile.weight) > len(known[1][1].weight):
            bound = partial(function, head.recipe, **static)
            calls[function.__name__] = bound, (head.tables, tile, *others)
        return usual(head, function, tile, *others, **static)

    usual = Head.__call__
    with (
        patch.object(Head, "__call__", record),
        patch("magg.maps.integration._precision", lambda *_: precision),
    ):
        magg.disaggregate(model, bags)
    for name, (function, arguments) in calls.items():
        yield name, (function, _with_rows_in_use(*arguments))


def _with_rows_in_use(tables: Any, tile: Any, *others: Any) -> tuple[Any, ...]:
    """The table keeps its size and type, but packs small: rounded, and 0 where it is not read."""
    rows, used = np.zeros_like(tables.rows), np.unique(tile.places)
    rows[used] = tables.rows.numpy()[used].astype(np.float16)
    return tables._replace(rows=tf.constant(rows)), tile, *others


def write(folder: Path, bags: magg.BagData, steps: int = 30) -> None:
    """In single precision they are traced as for a card, with their products split for TF32."""
    folder.mkdir(parents=True, exist_ok=True)
    model = magg.default_model(bags, method="variational")
    with tf.device("CPU"):
        magg.fit(model, bags, steps=steps, progress=False)
        with patch("magg.backend.matmul.gpus", lambda: ["a card"]):
            for precision in "float64", "float32":
                (own := gpflow.utilities.deepcopy(model)).precision = precision
                export(folder / f"step_{precision}.npz", *step_of(own, bags))
                for name, program in head_of(model, bags, precision):
                    export(folder / f"head_{name}_{precision}.npz", *program)


def main(folder: Path = ROOT / "exported") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_city(SIDE, scratch)
        write(folder, read_inputs(read_config(Path(scratch, "city.toml"))).bags)
    sizes = {path.name: path.stat().st_size for path in sorted(folder.glob("*.npz"))}
    show(
        {name: {"MB": size / 1e6} for name, size in (sizes | {"all": sum(sizes.values())}).items()}
    )
    if sum(sizes.values()) > MOST_BYTES:
        raise SystemExit(f"The files pass {MOST_BYTES / 1e6:.0f} MB.")
    print(f"Replay them with: python benchmarks/replay.py {folder}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
