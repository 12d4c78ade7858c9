"""The words of titles and descriptions, and the items whose texts are similar."""

__all__: list[str] = []
