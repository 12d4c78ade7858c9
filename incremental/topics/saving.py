"""Turns the local clusters and the topics into plain values for a checkpoint, and back."""

import sys

import msgspec

from .clusters import LocalCluster, LocalClusters
from .members import members_of
from .merging import MergedTopic, Merger
from .refinement import Subcluster


class SavedSubcluster(msgspec.Struct):
    """A `Subcluster`, with its members in any order."""

    members: list[int]
    lead_term: str = msgspec.field(default="", name="lead")


class SavedCluster(msgspec.Struct):
    """A `LocalCluster`, with its members in any order."""

    members: list[int]
    subclusters: list[SavedSubcluster] = msgspec.field(name="parts")
    drift: float = msgspec.field(default=0.0, name="wear")


class SavedClustering(msgspec.Struct):
    """The state of `LocalClusters` and `Merger`, without the indexes that follow from it."""

    clusters: dict[int, SavedCluster]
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
        clusters={seed: _saved(cluster) for seed, cluster in clusters.by_seed.items()},
        topics=topics,
        stale_seeds=list(clusters.stale_seeds),
        candidates=clusters.candidates.items().tolist(),
        former_topics=merger.former_topics,
    )


def restore_clustering(saved: object, clusters: LocalClusters, merger: Merger) -> None:
    """Fill empty `clusters` and an empty `merger` from what `save_clustering` returned."""
    clustering = msgspec.convert(saved, SavedClustering, from_attributes=True)
    for seed, cluster in clustering.clusters.items():
        clusters.install(seed, _restored(cluster))
    clusters.stale_seeds.update(dict.fromkeys(clustering.stale_seeds))
    clusters.add_candidates(clustering.candidates)
    shared = {former: former for former in clustering.former_topics.values()}
    merger.former_topics = {item: shared[old] for item, old in clustering.former_topics.items()}
    for topic_id, places in clustering.topics.items():
        topic = MergedTopic(id=topic_id)
        merger.by_id[topic_id] = topic
        for seed, index in places:
            merger.add(topic, clusters.by_seed[seed].subclusters[index])


def _saved(cluster: LocalCluster) -> SavedCluster:
    members = list(cluster.members)
    subclusters = [
        SavedSubcluster(
            members if part.members is cluster.members else list(part.members), part.lead_term
        )
        for part in cluster.subclusters
    ]
    return SavedCluster(members, subclusters, cluster.drift)


def _restored(saved: SavedCluster) -> LocalCluster:
    members = members_of(saved.members)
    subclusters = tuple(
        Subcluster(
            members if len(part.members) == len(members) else members_of(part.members),
            sys.intern(part.lead_term),
        )
        for part in saved.subclusters
    )
    return LocalCluster(members, subclusters, saved.drift)
