"""Settings that follow the stream, by scoring candidates on events as they arrive."""

__all__: list[str] = []
