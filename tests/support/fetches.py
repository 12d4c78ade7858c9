"""Counts a reader's round trips."""


def counted_fetches(reader):
    """Return a list that gains the wanted records of each fetch that a reader makes from now on."""
    fetches = []
    source = reader._source
    fetch = source.fetch

    def counted(wanted):
        fetches.append(list(wanted))
        return fetch(wanted)

    source.fetch = counted
    return fetches
