"""Graphs with known communities, and how well clusters match those."""

import tracemalloc
from collections import Counter, defaultdict
from typing import NamedTuple

import msgspec

from ripplerec.incremental.topics import Topics
from tests.support.data import DATA


class KnownGraph(NamedTuple):
    edges: list
    truth: list
    titles: dict


def known_graph(name):
    def rows(path):
        return [line.split() for line in (DATA / path).read_text().splitlines() if line.strip()]

    def grouped(pairs):
        groups = defaultdict(set)
        for item, group in pairs:
            groups[group].add(item)
        return list(groups.values())

    titles = {}
    if name == "email":
        edges = rows("email-eu-core/email-Eu-core.txt")
        truth = grouped(rows("email-eu-core/email-Eu-core-department-labels.txt"))
    elif name == "amazon":
        edges = rows("amazon/amazon-1.90.ungraph.txt")
        truth = list(map(set, rows("amazon/amazon-1.90.cmty.txt")))
    else:
        edges = [line.split(",") for (line,) in rows("vevo/persistent_network.csv")[1:]]
        lines = (DATA / "vevo/vevo_en_embeds_60k.txt").read_text().rstrip("\n").split("\n")
        titles = {cells[0]: cells[2] for cells in (line.split(",", 2) for line in lines)}
        linked = {item for edge in edges for item in edge}
        artists = ((item, titles[item].partition(" - ")) for item in linked)
        truth = grouped((item, artist.casefold()) for item, (artist, dash, _) in artists if dash)
    return KnownGraph(
        sorted({tuple(sorted(edge)) for edge in edges if edge[0] != edge[1]}), truth, titles
    )


def best_match_f1(found, truth):
    """Each group's F1 with its best match on the other side, averaged over both directions."""
    found, truth = ([set(group) for group in side if len(group) >= 3] for side in (found, truth))

    def one_way(these, those):
        index = defaultdict(list)
        for number, group in enumerate(those):
            for item in group:
                index[item].append(number)
        total = 0
        for group in these:
            shared = Counter(number for item in group for number in index[item])
            total += max(
                (2 * n / (len(group) + len(those[i])) for i, n in shared.items()), default=0
            )
        return total / max(1, len(these))

    return (one_way(found, truth) + one_way(truth, found)) / 2


def clustering_bytes(core):
    """The memory of a restored copy of the clusters and the topics, without their graph."""
    saved = msgspec.msgpack.encode(core.topics.saved_clustering)
    copy = Topics(core.graph, core.adsorption, core.settings)
    tracemalloc.start()
    copy.saved_clustering = msgspec.msgpack.decode(saved)
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert copy.saved_clustering == core.topics.saved_clustering
    return used
