"""What a worker publishes and a reader fetches: the record types, their keys and formats."""

__all__: list[str] = []
