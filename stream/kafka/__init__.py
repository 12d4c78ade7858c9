"""Everything that speaks to Kafka."""

__all__: list[str] = []
