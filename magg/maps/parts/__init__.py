"""Maps of a composition, whose parts are drawn together so that they add up.

- `draws` takes each part's draws as for any kind, and the whole's, and makes them meet.
- `raking` finds the factors that do so.
- `statistics` turns their moments into counts and shares with limits.
- `cells` and `zones` reduce them to those.
"""
