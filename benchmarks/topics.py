"""Topics beside Leiden on graphs with known communities, and the two local algorithms compared."""

import argparse
import random
import statistics
import time

import igraph

from ripplerec.incremental import Engine
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.stream.files import EventFile
from tests.support.communities import best_match_f1, known_graph
from tests.support.data import DATA, watch_log

BATCH = 100
RESOLUTIONS = (0.1, 0.5, 1, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256, 512, 1024)


def events_of(graph, seed):
    """The catalogue, and then the edges in random order."""
    links = [{"type": "link", "kind": "item", "source": a, "target": b} for a, b in graph.edges]
    random.Random(seed).shuffle(links)
    return [{"type": "item", "item": i, "title": t} for i, t in graph.titles.items()], links


def settle_topics(engine):
    """The seconds that topics take, apart from Adsorption."""
    start = time.perf_counter()
    while engine._core.topics.pending:
        engine._core.topics.work()
    return time.perf_counter() - start


def streamed(catalogue, links):
    """An engine whose topics were brought up to date after every batch, and each batch's time."""
    engine = Engine(budget=0)
    engine.apply(catalogue)
    settle_topics(engine)
    seconds = []
    for start in range(0, len(links), BATCH):
        engine.apply(links[start : start + BATCH])
        seconds.append(settle_topics(engine))
    return engine, seconds


def from_scratch(events, **settings):
    engine = Engine(budget=0, **settings)
    engine.apply(events)
    return engine, settle_topics(engine)


def leiden(graph):
    network = igraph.Graph.TupleList(graph.edges)
    names = network.vs["name"]
    runs = (
        network.community_leiden("modularity", resolution=r, n_iterations=-1) for r in RESOLUTIONS
    )
    return max(best_match_f1([[names[i] for i in c] for c in run], graph.truth) for run in runs)


def against_truth(seeds):
    for name in ("email", "amazon", "vevo"):
        graph = known_graph(name)
        print(f"{name}: Leiden's best F1 {leiden(graph):.3f}")
        for seed in range(seeds):
            catalogue, links = events_of(graph, seed)
            engine, seconds = streamed(catalogue, links)
            fresh, whole = from_scratch(catalogue + links)
            ours, theirs = engine.topic_quality(), fresh.topic_quality()
            f1, fresh_f1 = (
                best_match_f1([t.items for t in e.topics()], graph.truth) for e in (engine, fresh)
            )
            print(
                f"  F1 {f1:.3f} (scratch {fresh_f1:.3f}); streamed over scratch: coverage "
                f"{ours.coverage / theirs.coverage:.3f}, conductance "
                f"{ours.conductance / theirs.conductance:.3f}; a late batch costs "
                f"1/{whole / statistics.mean(seconds[-len(seconds) // 10 :]):.0f} of {whole:.2f} s"
            )


def algorithms(names):
    catalogue, links = events_of(known_graph("vevo"), 0)
    movies = [*EventFile(DATA / "movielens/movies.csv"), *EventFile(DATA / "movielens/tags.csv")]
    for name, events in (
        ("vevo", catalogue + links),
        ("movielens", movies + watch_log("movielens")),
    ):
        for algorithm in ("dense", "evolving-set"):
            engine, seconds = from_scratch(events, clustering=algorithm)
            for refined in (False, True):
                fields = engine.topic_quality(refined=refined)._asdict()
                row = ", ".join(f"{field} {value:.5g}" for field, value in fields.items())
                print(f"{name}, {algorithm}, refined {refined}: {row}, {seconds:.1f} s")
        for topic in random.Random(0).sample(engine.topics(), names):
            titles = "; ".join(engine.titles(topic.items[:3]).values())
            print(f"  {topic.name} ({topic.size}): {titles:.110}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="orders of the edges to try")
    parser.add_argument("--names", type=int, default=30, help="topic names to show for each set")
    flags = parser.parse_args()
    compile_kernels()
    against_truth(flags.seeds)
    algorithms(flags.names)


if __name__ == "__main__":
    main()
