"""The residual process: all of f that the covariates do not explain, from the pixel to the map.

docs/intervals.md gives its equations.

- `law` says what its variances are, a priori and a posteriori.
- `regions` averages it over the observed regions.
- `inference` samples its law, as the last stage of a fit.
- `conditioning` adds it to a model's draws, given the regions.
- `scatter` draws its finest scales, piece by piece.
- `bands` correlates it between targets and times.
"""
