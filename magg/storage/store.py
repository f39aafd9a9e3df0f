"""`BagStore`: bags that are prepared once, a part at a time, and streamed from disk."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..bags.compression import calibrated, thin
from ..bags.data import BagData
from ..bags.layout import Layout, on_plane
from ..bags.stacking import concatenate
from ..errors import InputError
from ..io.writing import replacing
from ..tabular.rows import Array
from .archive import read_archive, write_archive
from .bags import BAGS


class BagStore:
    """A folder of bags that need not fit in memory together: for many thousands of regions.

    `magg.fit` takes a store in place of bags, and iterating over it gives back each part whole.
    For few regions of very many pixels, `read_bags` needs none.

    Args:
        folder: where the parts are kept. If it holds a store, that is opened.
        pixels: how many weighted pixels of each bag are streamed in training. They keep its means,
            and a smaller bag is exact. An existing store keeps its own number.

    Examples:
        >>> import tempfile, magg
        >>> bags = magg.simulate.example_bags()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     store = magg.BagStore(folder)
        ...     store.append(bags[:20])
        ...     store.append(bags[20:])
        ...     [len(part) for part in store]
        [20, 10]
    """

    def __init__(self, folder: Any, *, pixels: int = 64) -> None:
        if pixels < 2:
            raise InputError(f"pixels is {pixels}. Give 2 or more.")
        self.folder, self.pixels = Path(folder), pixels
        self.counts: list[dict[str, int]] = []  # each part's observed bags, by target
        self.layout: Layout | None = None
        if (self.folder / "store.magg").exists():
            vars(self).update(read_archive(self.folder / "store.magg", BAGS))

    def __len__(self) -> int:
        """The number of parts."""
        return len(self.counts)

    def __iter__(self) -> Iterator[BagData]:
        return (read_archive(self.folder / f"{part}.magg", BAGS) for part in range(len(self)))

    def __repr__(self) -> str:
        return f"BagStore({len(self)} parts, {sum(self.observed().values()):,} observed bags)"

    def append(self, bags: BagData) -> None:
        """Add a part. Read all but the first with `like=store`. A kill loses only this part."""
        layout, counts = self.layout or Layout.of(bags), {}
        bags = on_plane(bags, layout.plane)
        if set(bags.by_target()) - set(layout.kinds):
            raise InputError(f"The store holds {list(layout.kinds)}. Give the same responses.")
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, rows in bags.by_target().items():
            replace(layout, classes=Layout.of(bags).classes).check(bags[rows])
            if len(seen := rows[bags.is_observed[rows]]):
                records, counts[name] = records_of(bags[seen], self.pixels), len(seen)
                with replacing(self._records(len(self), list(layout.kinds).index(name))) as file:
                    file.write(np.random.default_rng(0).permutation(records).astype("<f8").data)
        write_archive(bags, self.folder / f"{len(self)}.magg", BAGS)
        classes = {c: np.union1d(v, layout.classes[c]) for c, v in Layout.of(bags).classes.items()}
        state = {"pixels": self.pixels, "counts": [*self.counts, counts]}
        state["layout"] = replace(layout, classes=classes)
        write_archive(state, self.folder / "store.magg", BAGS)
        vars(self).update(state)

    def observed(self) -> dict[str, int]:
        """The number of bags that have a response, by target."""
        names = self.layout.kinds if self.layout else ()
        return {name: sum(part.get(name, 0) for part in self.counts) for name in names}

    def files(self, target: str) -> list[Path]:
        """The records of one target's observed bags."""
        assert self.layout is not None
        number = list(self.layout.kinds).index(target)
        return [self._records(p, number) for p, part in enumerate(self.counts) if target in part]

    def sample(self, count: int = 1000) -> BagData:
        """About so many observed bags, from every part: enough to choose a model and a scaling."""
        if not (total := sum(self.observed().values())):
            raise InputError(f"There are no observed bags in {self.folder}. Append some.")
        rng, parts = np.random.default_rng(0), []
        for bags, counts in zip(self, self.counts, strict=True):
            rows = [own[bags.is_observed[own]] for own in bags.by_target().values()]
            some = [rng.permutation(own)[: -(-len(own) * count // total)] for own in rows]
            if counts:
                parts.append(bags[np.concatenate(some)].detached())
        return concatenate(parts)

    def _records(self, part: int, target: int) -> Path:
        return self.folder / f"{part}-{target}.records"


def records_of(bags: BagData, pixels: int) -> Array:
    """Each bag as one row of numbers, all of the same length, which tf.data can read from disk.

    It holds y, exposure, trials or error, the means [D]; then each pixel's values, share and count.
    """
    whole = bags.matched("A store")
    layer = thin(whole, pixels - 1) if whole.lengths.max() > pixels else whole
    free = np.delete(np.arange(len(bags.columns)), bags.class_dims)
    if layer is not whole and len(free):
        numbers = replace(layer, values=layer.values[:, free])
        layer = replace(layer, weights=calibrated(numbers, whole.means()[:, free]))
    slot = np.arange(pixels)
    rows = layer.offsets[:-1, None] + np.minimum(slot, layer.lengths[:, None] - 1)
    shares = layer.shares[rows] * (slot < layer.lengths[:, None])
    body = np.dstack([layer.values[rows], shares, layer.pixels[rows]]).reshape(len(bags), -1)
    known = next((k for k in (bags.trials, bags.standard_error) if k is not None), 0 * bags.y)
    return np.column_stack([bags.y, bags.exposure, known, bags.means(), body])
