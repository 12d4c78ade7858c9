"""Turns the local clusters and the topics into plain values for a checkpoint, and back."""

import msgspec

from .clusters import LocalCluster, LocalClusters
from .merging import MergedTopic, Merger


class SavedClustering(msgspec.Struct):
    """The state of `LocalClusters` and `Merger`, without the indexes that follow from it."""

    clusters: dict[int, LocalCluster]
    """The local clusters, by seed."""
    topics: dict[int, list[tuple[int, int]]]
    """Each topic's sub-clusters, as the seed of a cluster and an index in its sub-clusters."""
    stale_seeds: list[int] = msgspec.field(name="worn")
    candidates: list[int]
    former_topics: dict[int, tuple[int, int]] = msgspec.field(name="former")


def save_clustering(clusters: LocalClusters, merger: Merger) -> SavedClustering:
    """Return the state of `clusters` and `merger`, which shares objects with them."""
    places = {
        subcluster: (seed, index)
        for seed, cluster in clusters.by_seed.items()
        for index, subcluster in enumerate(cluster.subclusters)
    }
    topics = {
        topic_id: [places[subcluster] for subcluster in topic.subclusters]
        for topic_id, topic in merger.by_id.items()
    }
    return SavedClustering(
        clusters=clusters.by_seed,
        topics=topics,
        stale_seeds=list(clusters.stale_seeds),
        candidates=list(clusters.candidates),
        former_topics=merger.former_topics,
    )


def restore_clustering(saved: object, clusters: LocalClusters, merger: Merger) -> None:
    """Fill empty `clusters` and an empty `merger` from what `save_clustering` returned."""
    clustering = msgspec.convert(saved, SavedClustering, from_attributes=True)
    for seed, cluster in clustering.clusters.items():
        clusters.install(seed, cluster)
    clusters.stale_seeds.update(dict.fromkeys(clustering.stale_seeds))
    clusters.add_candidates(clustering.candidates)
    merger.former_topics = clustering.former_topics
    for topic_id, places in clustering.topics.items():
        topic = MergedTopic(id=topic_id)
        merger.by_id[topic_id] = topic
        for seed, index in places:
            merger.add(topic, clustering.clusters[seed].subclusters[index])
