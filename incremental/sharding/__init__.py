"""One share of the users, whose engine exchanges partial item sums with the other shares'."""

__all__: list[str] = []
