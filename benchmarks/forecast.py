"""What `magg run` foretells as it starts, over what it then takes."""

import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

from .country import SIZES, write_country
from .measuring import ROOT, command, folder_bytes, isolated, show
from .scale import write_city
from .vectors import write_zones

SIMULATED = {
    "city": (write_city, 887),
    "zones": (write_zones, 100_000, 3000),
    "country": (write_country, *SIZES[0]),
}


def foretold(config: str) -> dict[str, float]:
    from magg.app.config import read_config
    from magg.app.forecast import Forecast
    from magg.app.inputs import read_inputs
    from magg.app.outputs import Stopwatch

    with (clock := Stopwatch())("read"):
        inputs = read_inputs(settings := read_config(Path(config)))
    return Forecast.for_job(settings, inputs, clock.total, fitted=True)._asdict()


def ratios(config: Path) -> dict[str, float]:
    told, peak, ended = isolated(foretold, str(config)), 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not ended.wait(0.25):
            peak = max(peak, folder_bytes(out))

    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        (watcher := threading.Thread(target=watch, daemon=True)).start()
        found = command("run", config, "--out", out)
        ended.set()
        watcher.join()
        peak = max(peak, folder_bytes(out))
    return found | {
        "MB of disk": peak / 1e6,
        "memory ratio": told["memory"] / 1e9 / found["GB"],
        "disk ratio": told["disk"] / peak,
        "time ratio": told["seconds"] / found["seconds"],
    }


def main(names: Sequence[str] = ("madagascar", *SIMULATED)) -> None:
    """Any config of the repository's may be named too."""
    rows = {}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            if name in SIMULATED:
                isolated(*SIMULATED[name], folder)
            where = folder if name in SIMULATED else ROOT / "configs"
            rows[name] = ratios(Path(where, f"{name}.toml"))
    show(rows)


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
