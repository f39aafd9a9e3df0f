"""`BagStore`: bags that are prepared once, a part at a time, and kept on disk."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..bags.data import BagData
from ..bags.joining import concatenate
from ..bags.layer import Layer
from ..bags.layout import Layout, on_plane
from ..bags.sampling import thin, weights_for_means
from ..errors import InputError
from ..io.paths import FilePath
from ..tabular.rows import Array
from .archive import read_archive, write_archive
from .bags import BAGS

# A fit's bags share the first number of rows, if that is enough for each, and the second at most.
_ROWS, _MOST_ROWS = 2**20, 2**23


class BagStore:
    """A folder of bags that need not fit in memory together: for many thousands of regions.

    `magg.fit` takes a store in place of bags, and holds a weighted sample of each bag's pixels, as
    it does in any large job. Iterating over a store gives back each part whole. For few regions of
    very many pixels, `read_bags` needs none.

    Args:
        folder: where the parts are kept. If it holds a store, that is opened.
        pixels: the fewest that a fit holds of each bag. They keep its means, and a smaller bag is
            exact. Few bags share a million. An existing store keeps its own number.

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

    def __init__(self, folder: FilePath, *, pixels: int = 64) -> None:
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
        layout, counts = self.layout or Layout.from_bags(bags), {}
        bags = on_plane(bags, layout.plane)
        if set(bags.by_target()) - set(layout.kinds):
            raise InputError(f"The store holds {list(layout.kinds)}. Give the same responses.")
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, rows in bags.by_target().items():
            replace(layout, classes=Layout.from_bags(bags).classes).check(bags[rows])
            if observed := int(bags.is_observed[rows].sum()):
                counts[name] = observed
        write_archive(bags, self.folder / f"{len(self)}.magg", BAGS)
        classes = {
            c: np.union1d(v, layout.classes[c]) for c, v in Layout.from_bags(bags).classes.items()
        }
        state = {"pixels": self.pixels, "counts": [*self.counts, counts]}
        state["layout"] = replace(layout, classes=classes)
        write_archive(state, self.folder / "store.magg", BAGS)
        vars(self).update(state)

    def observed(self) -> dict[str, int]:
        """The number of bags that have a response, by target."""
        names = self.layout.kinds if self.layout else ()
        return {name: sum(part.get(name, 0) for part in self.counts) for name in names}

    def sample(self, count: int = 1000) -> BagData:
        """Return about so many observed bags from all parts, to choose a model and a scaling by."""
        return concatenate([bags[rows].detached() for bags, rows in self._chosen(count)])

    def pooled(self) -> BagData:
        """Return the observed bags as a fit holds them, each with a sample of its pixels.

        Of more bags than memory should hold, a random share of each part is taken.
        """
        most = max(self.pixels, _ROWS // self._total_observed())
        parts = (bags[np.sort(rows)] for bags, rows in self._chosen(_MOST_ROWS // self.pixels))
        return concatenate([_sampled(bags.detached(), most) for bags in parts])

    def _total_observed(self) -> int:
        """Return the number of observed bags, and refuse a store that has none."""
        if not (total := sum(self.observed().values())):
            raise InputError(f"There are no observed bags in {self.folder}. Append some.")
        return total

    def _chosen(self, count: int) -> Iterator[tuple[BagData, Array]]:
        """Yield each part, with its share of about so many observed bags, chosen at random."""
        total, rng = self._total_observed(), np.random.default_rng(0)
        for bags, counts in zip(self, self.counts, strict=True):
            observed = [rows[bags.is_observed[rows]] for rows in bags.by_target().values()]
            chosen = [rng.permutation(rows)[: -(-len(rows) * count // total)] for rows in observed]
            if counts:
                yield bags, np.concatenate(chosen)


def _sampled(bags: BagData, most: int) -> BagData:
    """Return the bags with about `most` rows each in every layer, which keep their means."""

    def sample(layer: Layer) -> Layer:
        few, numeric = thin(layer, most), ~np.isin(bags.column_dims(layer.columns), bags.class_dims)
        if few is layer or not numeric.any():
            return few
        means = layer.means()[:, numeric]
        return replace(
            few,
            weights=weights_for_means(few.with_values(few.values[:, numeric]), means),
        )

    layers = {name: sample(layer) for name, layer in bags.layers.items()}
    return replace(bags, layers=layers, overlay=bags.overlay and sample(bags.overlay))
