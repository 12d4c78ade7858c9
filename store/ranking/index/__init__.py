"""A reader's copy of the catalogue's index, whose records `store.records.index` describes.

- `column` finds the rows of one page that have some values.
- `evaluation` tests a condition on all the rows of one page.
- `pages` fetches the pages and the columns that requests need, and keeps them current.
- `selection` holds the items that pass a condition, and orders them.
- `view_counts` does for the items' views what `pages` does for the columns.
"""

__all__: list[str] = []
