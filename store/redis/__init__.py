"""Reading records from Redis and writing them to it."""

__all__: list[str] = []
