"""Topics on films and on known communities, beside Leiden, and what topics cost."""

import argparse
import random
import statistics
import time
from collections import Counter

import igraph
import numpy as np

from benchmarks.scale import MB, power_law
from benchmarks.speed.engine import stream
from ripplerec.incremental import Engine
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.incremental.wide_coviews.counting import DISCOUNT, PRIOR
from ripplerec.store import Settings
from ripplerec.store.records.learned import COUNTS, SHARES
from ripplerec.stream.files import EventFile
from tests.support.communities import best_match_f1, clustering_bytes, known_graph
from tests.support.data import DATA, watch_log
from tests.support.data import catalogue as catalogue_of
from tests.support.films import genre_overlap, genres_in, genres_in_names, viewers_in

BATCH = 100
FILM_BATCH = 5000
RESOLUTIONS = (0.1, 0.5, 1, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256, 512, 1024)


def events_of(graph, seed):
    """The catalogue, and then the edges in random order."""
    links = [{"type": "link", "kind": "item", "source": a, "target": b} for a, b in graph.edges]
    random.Random(seed).shuffle(links)
    return [{"type": "item", "item": i, "title": t} for i, t in graph.titles.items()], links


def settle_topics(engine):
    """The CPU seconds that topics take, apart from Adsorption."""
    start = time.process_time()
    while engine._core.topics.pending:
        engine._core.topics.work()
    return time.process_time() - start


def members_by_id(engine):
    topics = engine._core.topics
    return {topic_id: topics.merger.by_id[topic_id].members for topic_id in topics.ids()}


def streamed(catalogue, links):
    """Bring the topics up to date after every batch. The last tenth of the batches are late.

    Returns:
        The engine, the mean time of a late batch, and the share of the items' places in topics
        that are under the same id after the late batches as before them.
    """
    engine = Engine(budget=0)
    engine.apply(catalogue)
    settle_topics(engine)
    starts = range(0, len(links), BATCH)
    first_late = len(starts) * 9 // 10
    seconds = []
    for start in starts:
        if start == starts[first_late]:
            places = {(i, item) for i, items in members_by_id(engine).items() for item in items}
        engine.apply(links[start : start + BATCH])
        seconds.append(settle_topics(engine))
    kept = sum((i, item) in places for i, items in members_by_id(engine).items() for item in items)
    return engine, statistics.mean(seconds[first_late:]), kept / len(places)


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
            engine, late, kept = streamed(catalogue, links)
            fresh, whole = from_scratch(catalogue + links)
            ours, theirs = engine.topic_quality(), fresh.topic_quality()
            f1, fresh_f1 = (
                best_match_f1([t.items for t in e.topics()], graph.truth) for e in (engine, fresh)
            )
            print(
                f"  F1 {f1:.3f} (scratch {fresh_f1:.3f}); streamed over scratch: coverage "
                f"{ours.coverage / theirs.coverage:.3f}, conductance "
                f"{ours.conductance / theirs.conductance:.3f}; a late batch costs "
                f"{1e3 * late:.1f} ms, 1/{whole / late:.0f} of {whole:.2f} s; ids kept {kept:.3f}"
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


def leiden_on_likeness(engine, resolution):
    """Cluster each item's ten best wide co-views, with a whole viewer taken off their counts."""
    graph = engine._core.graph
    rows = engine._core.ranker.wide_coviews.rows
    edges = {}
    for item in graph.item_nodes().tolist():
        cells = rows.pool.slice(rows.states[item])
        viewers = graph.viewer_counts([item])[0]
        scales = np.sqrt((viewers + PRIOR) * (COUNTS[cells["viewers"]] + PRIOR))
        above_one = SHARES[cells["similarity"]] * scales + DISCOUNT - 1
        alike = zip(
            (above_one / scales)[above_one > 0.05], cells["id"][above_one > 0.05], strict=True
        )
        for weight, other in sorted(alike, reverse=True)[:10]:
            edges[tuple(sorted((graph.names[item], graph.names[other])))] = float(weight)
    network = igraph.Graph.TupleList([(*pair, w) for pair, w in edges.items()], weights=True)
    found = network.community_leiden("modularity", weights="weight", resolution=resolution)
    return [network.vs[group]["name"] for group in found if len(group) >= 3]


def following(events, **settings):
    """Return an engine that has settled after every `FILM_BATCH` events."""
    engine = Engine(**settings)
    for start in range(0, len(events), FILM_BATCH):
        engine.apply(events[start : start + FILM_BATCH])
        engine.settle()
    return engine


def films(name, share, names):
    """Judge topics from watches alone by genres, and then the names that a catalogue gives."""
    log = watch_log(name)
    log = log[: int(share * len(log))]
    entries = catalogue_of(name)
    genres = genres_in(entries)
    viewers = viewers_in(log)

    def report(label, groups):
        overlap, coverage = genre_overlap(groups, genres, viewers)
        size = statistics.median(map(len, groups))
        sizes = f"{len(groups)} of median size {size:g}"
        print(f"{name}, {label}: overlap {overlap:.3f}, coverage {coverage:.2f}, {sizes}")

    engine = following(log)
    report("default", [topic.items for topic in engine.topics()])
    report("ranker off", [topic.items for topic in following(log, ranker="off").topics()])
    for resolution in (10, 25, 60):
        report(f"Leiden at {resolution}", leiden_on_likeness(engine, resolution))

    late = len(log) - len(log) // 100
    engine = following(entries + log[:late])
    before = engine.topics()
    engine.apply(log[late:])
    engine.settle()
    topics = engine.topics()
    kept = len({topic.id for topic in before} & {topic.id for topic in topics}) / len(before)
    report("with the catalogue", [topic.items for topic in topics])
    print(f"  {len({topic.name.casefold() for topic in topics})} distinct names")
    print(f"  {kept:.2f} of the ids outlast the last 1% of the log")
    for with_titles, words in ((False, "phrases"), (True, "all words")):
        truths = genres_in_names(topics, genres, with_titles)
        print(f"  {sum(truths)} of {len(truths)} genres are true, among the {words} of names")
    found = edits_found_again(topics, entries + log)
    print(f"  {found:.2f} of the large topics' edits find a topic after a rebuild")
    for topic in random.Random(0).sample(topics, names):
        titles = "; ".join(engine.titles(topic.items[:3]).values())
        print(f"  {topic.name} ({topic.size}): {titles:.110}")


def edits_found_again(topics, events):
    """Rename each topic of ten items or more alone, and look for it in topics made from scratch."""
    engine = Engine()
    engine.apply(events)
    engine.settle()
    large = [topic for topic in topics if topic.size >= 10]
    found = 0
    for topic in large:
        edit = {"type": "edit_topic", "topic": topic.id, "items": topic.items[:100]}
        engine.apply([edit | {"name": f"Edited {topic.id}"}])
        found += any(
            each.name == f"Edited {topic.id}"
            for item in topic.items
            for each in engine.item_topics(item, 0)
        )
    return found / len(large)


def cost(share):
    """Stream a generated log into a publishing engine, and settle it until nothing is pending."""
    events = list(power_law(share))
    engine = DurableEngine(Settings())
    core, topics, seconds = engine.core, engine.core.topics, Counter()

    def timed(name, method):
        def call(*arguments):
            start = time.process_time()
            result = method(*arguments)
            seconds[name] += time.process_time() - start
            return result

        return call

    for name in ("update", "work", "describe"):
        setattr(topics, name, timed(name, getattr(topics, name)))
    start = time.process_time()
    engine.feed.start()
    stream(engine, events)
    core.settle()
    while engine.feed.unwritten:
        engine.feed.drain()
    whole = time.process_time() - start
    parts = ", ".join(f"{name} {part:.1f}" for name, part in seconds.items())
    print(f"topics take {seconds.total():.1f} of {whole:.1f} CPU seconds: {parts}")
    print(f"{topics.clusters.growths:,} growths, {topics.quality(refined=True, t=3)}")
    print(f"clusters and topics take {clustering_bytes(core) / MB:.1f} MiB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=("quality", "films", "cost"), default="quality")
    parser.add_argument("--seeds", type=int, default=3, help="orders of the edges to try")
    parser.add_argument("--names", type=int, default=30, help="topic names to show for each set")
    parser.add_argument("--share", type=float, default=0.04, help="of the full log, for `cost`")
    parser.add_argument("--early", action="store_true", help="for `films`, the first 70%% of logs")
    flags = parser.parse_args()
    compile_kernels()
    if flags.what == "cost":
        cost(flags.share)
    elif flags.what == "films":
        for name in ("movielens", "movietweetings"):
            films(name, 0.7 if flags.early else 1, flags.names)
    else:
        against_truth(flags.seeds)
        algorithms(flags.names)


if __name__ == "__main__":
    main()
