"""The data mining sharpener, under several settings. It needs GDAL's own bindings, and no magg.

python sharpener.py FINE.tif COARSE.tif OUT.npz
"""

import contextlib
import io
import sys
from itertools import product

import numpy as np
from pyDMS.pyDMS import DecisionTreeSharpener


def main(fine: str, coarse: str, out: str) -> None:
    maps = {}
    for window, linear, homogeneity in product((0, 8, 15), (True, False), (0, 100)):
        bagging = {"n_estimators": 30, "random_state": 0}
        options = {"movingWindowSize": window, "perLeafLinearRegression": linear}
        options |= {"cvHomogeneityThreshold": homogeneity, "baggingRegressorOpt": bagging}
        with contextlib.redirect_stdout(io.StringIO()):
            sharpener = DecisionTreeSharpener([fine], [coarse], **options)
            sharpener.trainSharpener()
            image = sharpener.residualAnalysis(sharpener.applySharpener(fine, coarse), coarse)[1]
        setting = f"window {window}, {'linear' if linear else 'flat'} leaves, cv {homogeneity}"
        maps[setting] = image.GetRasterBand(1).ReadAsArray()
    np.savez(out, **maps)


if __name__ == "__main__":
    main(*sys.argv[1:])
