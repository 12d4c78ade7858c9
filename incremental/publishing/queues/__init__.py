"""The outbox's queues. Each holds the names of the outdated records of one or a few types."""

__all__: list[str] = []
