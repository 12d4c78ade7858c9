"""Look-ups as pure functions of published records. Nothing here imports numba or Redis."""

__all__: list[str] = []
