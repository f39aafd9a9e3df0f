"""Run what `python -m benchmarks export` wrote, on each device. It needs only JAX and NumPy.

    python benchmarks/replay.py [FOLDER]

For each program it prints the time, and the largest difference from TensorFlow's results on a CPU,
as a share of the largest value in that result. It fails if one is more than rounding explains.
"""

import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import jax.extend
import numpy as np

TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
CALLS = 10


def numbered(arrays: Any, stem: str) -> list[np.ndarray]:
    return [arrays[f"{stem}_{n}"] for n in range(sum(name.startswith(stem) for name in arrays))]


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """Infinite if they differ in shape, or in what is not finite."""
    finite = np.isfinite(expected)
    if found.shape != expected.shape or (np.isfinite(found) != finite).any():
        return np.inf
    gap, size = (np.abs(x[finite]).max(initial=0) for x in (found - expected, expected))
    return float(gap / (size or 1))


def replay(path: Path, device: Any) -> dict[str, Any]:
    with np.load(path) as arrays:
        text = arrays["stablehlo"].tobytes().decode()
        inputs, expected = numbered(arrays, "input"), numbered(arrays, "result")
    started = perf_counter()
    program = jax.extend.backend.get_backend(device.platform).compile_and_load(text, [device])
    compiling, times, runs = perf_counter() - started, [], []
    for _ in range(1 + CALLS):
        # Anew each time, since a step writes over its variables.
        given = jax.block_until_ready([jax.device_put(one.copy(), device) for one in inputs])
        started = perf_counter()
        results = jax.block_until_ready(program.execute(given))
        times.append(perf_counter() - started)
        runs.append([np.array(one) for one in results[: len(expected)]])
    return {
        "difference": max(difference(*pair) for pair in zip(runs[0], expected, strict=True)),
        "ms": 1e3 * np.median(times[1:]),
        "compiling": compiling,
        "repeats": len({b"".join(one.tobytes() for one in run) for run in runs}) == 1,
    }


def main(folder: Path = Path(__file__).parents[1] / "exported") -> None:
    if not (paths := sorted(folder.glob("*_float??.npz"))):
        raise SystemExit(f"{folder} holds no programs. Write them: python -m benchmarks export")
    jax.config.update("jax_enable_x64", True)
    devices, failed = dict.fromkeys([jax.devices("cpu")[0], *jax.devices()]), []
    print(f"JAX {jax.__version__}")
    print(f"{'program':22}{'device':24}{'difference':>11}{'ms':>10}{'compiling, s':>14}  repeats")
    for path in paths:
        for device in devices:
            row = replay(path, device)
            print(
                f"{path.stem:22}{device.device_kind:24}{row['difference']:11.1e}{row['ms']:10.2f}"
                f"{row['compiling']:14.1f}  {'exactly' if row['repeats'] else 'not exactly'}",
                flush=True,
            )
            if not row["difference"] <= TOLERANCES[path.stem[-7:]]:
                failed.append(f"{path.stem} on {device.device_kind}")
    if failed:
        raise SystemExit(f"These differ by more than rounding: {', '.join(failed)}.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
