"""The residual process: all of f that the covariates do not explain, from the pixel to the map.

docs/intervals.md gives its equations.

- `law` says what its variances are, a priori and a posteriori.
- `fields` are its parts, one for each length; `regions` averages them over the observed regions.
- `inference` samples its law as the last stage of a fit, by `blocks` and their `posterior`.
- `terms` reads the model's own terms for those.
- `conditioning` adds it to a model's draws, given the regions.
- `scatter` draws its finest scales, piece by piece.
- `bands` correlates it between targets and times.
"""
