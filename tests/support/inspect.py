"""Reads an engine's arrays back into the terms of the reference models."""

import networkx as nx
import numpy as np

from ripplerec.incremental import Engine
from ripplerec.store.fingerprints import KIND_NAMES
from ripplerec.store.graph.edge_kinds import DISLIKE, LIKE, SHORT_VIEW
from ripplerec.store.graph.schema import ITEM, TAG, UNWALKED, USER

KINDS = dict(enumerate(KIND_NAMES))
MARKS = {SHORT_VIEW: "short_views", LIKE: "likes", DISLIKE: "dislikes"}


def named(graph, kind):
    """Return the node of each name of a kind."""
    kinds = graph.kinds()
    names = enumerate(graph.names.of(np.arange(len(graph.names))))
    return {name: node for node, name in names if name and kinds[node] == kind}


def stored_facts(graph):
    """Return the fields of `reference.Facts`, as the graph's rows hold them."""
    names = graph.names
    facts = {"watches": {}, "links": {}, "pairs": {}}
    facts |= {"short_views": set(), "likes": set(), "dislikes": set(), "taggings": set()}
    for kind, word in KINDS.items():
        for node in [*named(graph, kind).values(), *([0] if kind == USER else [])]:
            for a, b, _, weight, ts in graph.edges_of(node, kind).tolist():
                facts["links"][word, *sorted([names[a], names[b]])] = (weight, ts)
            for a, b, _, weight, _ in graph.edges_of(node, TAG).tolist() * (kind != TAG):
                facts["pairs"][word, names[a], names[b]] = weight
            if kind != USER:
                continue
            for a, b, _, weight, ts in graph.edges_of(node, ITEM).tolist():
                facts["watches"][names[a], names[b]] = (weight, ts)
            for a, b, mark, weight, _ in graph.edges_of(node, UNWALKED).tolist():
                if weight and mark >= 0:
                    facts["taggings"].add((names[a] or None, names[b], names[mark]))
                elif weight and mark in MARKS:
                    facts[MARKS[mark]].add((names[a], names[b]))
    return facts


def stored_coviews(graph, half_life):
    """Return the weight of each (item, other item), decayed to time 0."""
    names = graph.names
    weights = {}
    for item, node in named(graph, ITEM).items():
        scale = 2 ** (graph.for_kernels.nodes["coview_time"][node] / half_life) if half_life else 1
        for other, weight in graph.adjacency.coviews(node).tolist():
            weights[item, names[other]] = weight * scale
    return weights


def core_of(engine):
    """Return the core of an `Engine`, or of a durable or a shard's engine."""
    return engine._core if isinstance(engine, Engine) else engine.core


def stored_labels(engine, kind, name):
    """Return the Adsorption labels of a "user", an "item" or a "tag", by the items' names."""
    graph = core_of(engine).graph
    node = graph.names.find(KIND_NAMES.index(kind), name)
    assert node
    return {graph.names[i]: score for i, score in core_of(engine).adsorption.labels(node).tolist()}


def has_unread_edits(engine, kind, name):
    """Return whether a node's own edges have changed since its labels were computed."""
    node = core_of(engine).graph.names.find(KIND_NAMES.index(kind), name)
    return bool(core_of(engine).adsorption.space.queue.entries["edited"][node])


def plain_graph(engine):
    """Return the graph that link analysis is defined on, from the rows and not the edge table."""
    graph = core_of(engine).graph
    facts = stored_facts(core_of(engine).graph)
    plain = nx.Graph()
    for kind, word in KINDS.items():
        nodes = named(graph, kind).items()
        plain.add_nodes_from((word, name) for name, n in nodes if graph.is_present(n))
    for one, other, weight in (
        *((("user", u), ("item", i), w) for (u, i), (w, _) in facts["watches"].items()),
        *((("user", u), ("item", i), 1) for u, i, _ in facts["taggings"]),
        *(((kind, a), ("tag", b), w) for (kind, a, b), w in facts["pairs"].items()),
        *(((kind, a), (kind, b), w) for (kind, a, b), (w, _) in facts["links"].items()),
    ):
        if one in plain and other in plain:
            weight += plain.get_edge_data(one, other, {"weight": 0})["weight"]
            plain.add_edge(one, other, weight=weight)
    return plain
