"""What Redis holds, and how lists are served from it. Nothing here imports numba."""

__all__: list[str] = []
