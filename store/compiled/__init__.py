"""Kernels for the costliest parts of a list, which the HTTP server uses in place of NumPy's calls.

The code in `store/ranking/` is their reference, and gives the same results up to float rounding.
The client distribution has no numba, so nothing that it offers imports this package.

- `merging` gives each of a request's candidates a column.
- `signals` computes their signals.
- `network` turns those into scores.
- `scoring` does all three in one call.
- `walking` takes the steps of a Pixie walk.
- `routines` loads the kernels for a reader.
"""

__all__: list[str] = []
