"""Turns the engine's state into the records that readers rank from.

`renderings.py` has the table that says how each type of record is rendered and when it is outdated.
The `Renderer` goes by it to answer look-ups and the sweep, and the `Outbox` to publish.
"""

__all__: list[str] = []
