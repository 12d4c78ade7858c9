"""Clusters and topics as plain values, for checkpoints."""

import msgspec

from .clusters import Cluster, Clusters
from .merging import Merged, Merger


class Groups(msgspec.Struct):
    clusters: dict[int, Cluster]
    topics: dict[int, list[tuple[int, int]]]
    """Each topic's parts, as the seed of a cluster and an index in its parts."""
    worn: list[int]
    candidates: list[int]
    former: dict[int, tuple[int, int]]


def save_groups(clusters: Clusters, merger: Merger) -> Groups:
    places = {
        part: (seed, index)
        for seed, cluster in clusters.by_seed.items()
        for index, part in enumerate(cluster.parts)
    }
    topics = {key: [places[part] for part in topic.parts] for key, topic in merger.by_id.items()}
    waiting = list(clusters.worn), list(clusters.candidates)
    return Groups(clusters.by_seed, topics, *waiting, merger.former)


def restore_groups(saved: object, clusters: Clusters, merger: Merger) -> None:
    groups = msgspec.convert(saved, Groups, from_attributes=True)
    for seed, cluster in groups.clusters.items():
        clusters.install(seed, cluster)
    clusters.worn.update(dict.fromkeys(groups.worn))
    clusters.nominate(groups.candidates)
    merger.former = groups.former
    for key, places in groups.topics.items():
        topic = merger.by_id[key] = Merged(id=key)
        for seed, index in places:
            merger.add(topic, groups.clusters[seed].parts[index])
