"""The released paths of modules that have moved. Nothing in this project imports them."""

__all__: list[str] = []
