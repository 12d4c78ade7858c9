"""The mutable graph of users, items and tags. Programs use it through `Engine`."""

__all__: list[str] = []
