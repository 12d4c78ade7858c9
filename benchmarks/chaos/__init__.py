"""Seeded faults on workers and standbys, while a real log is sent and the status is checked."""

import json
import random
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from benchmarks.chaos.observer import Observer
from benchmarks.chaos.site import Site
from benchmarks.chaos.traffic import Traffic
from benchmarks.speed.stream import command
from ripplerec.store.records.shards import Shard
from ripplerec.stream.kafka.rejected import list_rejected
from ripplerec.stream.shards import shard_of_user
from tests.support.data import watch_log
from tests.support.events import settled
from tests.support.faults import saved_engine
from tests.support.inspect import stored_facts
from tests.support.probes import places_of
from tests.support.topics import partitions_of

REPLAYED = 20_000
"""Watches that come from a file before the workers start, and so are in no log. Shards get
them through the topic."""
MEAN_GAP_SECONDS = 1.5
FAULTS_BETWEEN_CALMS = 15


def chaos(faults, seed, folder, shards):
    rng, log = random.Random(seed), watch_log("globo")
    past = [msgspec.to_builtins(event) for event in log[:REPLAYED]]
    Path(folder, "past.jsonl").write_text("\n".join(map(json.dumps, past)))
    made, healing = Counter(), []
    with ExitStack() as stack:
        site = stack.enter_context(closing(Site(folder, shards)))
        if shards == 1:
            command("replay", Path(folder, "past.jsonl"), **places_of(site.workers[0].settings))
        else:
            command("send", Path(folder, "past.jsonl"), kafka=site.settings.kafka)
        site.start_workers()
        traffic = stack.enter_context(closing(Traffic(site.settings, log[REPLAYED:], seed)))
        observer = stack.enter_context(closing(Observer(site, traffic, REPLAYED)))
        for number in range(faults):
            if number % FAULTS_BETWEEN_CALMS == 0:
                healing.append(observer.wait_for_health())
                print(f"{number} faults, {len(traffic.sent):,} events", flush=True)
            made[site.inflict(rng)] += 1
            time.sleep(rng.expovariate(1 / MEAN_GAP_SECONDS))
        healing.append(observer.wait_for_health())
        traffic.close()
        observer.wait_for_health()
        observer.close()
        events = past + traffic.sent
        _check_results(site, traffic, events)
    print("faults:", ", ".join(f"{count} {kind}" for kind, count in made.most_common()))
    print("workers' own exits:", dict(site.exits))
    print(
        f"{len(events):,} events: the facts of all states equal an undisturbed engine's, and so "
        f"do the users in Redis; whole again in {np.median(healing[1:]):.0f} s "
        f"(at most {max(healing[1:]):.0f} s) after the last fault of a series had ended"
    )
    print(observer.summary())
    unexplained = [log for worker in site.workers for log in worker.unexpected]
    assert not unexplained, "\n".join(["no fault explains these exits:", *unexplained])
    assert not observer.false_claims, "\n".join(observer.false_claims[:20])


def _check_results(site, traffic, events):
    calm = settled(events)
    facts = stored_facts(calm._core.graph)
    prefix = f"{site.settings.namespace}:user:"
    listed = {
        key.decode().removeprefix(prefix) for key in site.client.scan_iter(f"{prefix}*", 5000)
    }
    assert listed == {user for user, _ in facts["watches"]}
    set_aside = {message.value for message in list_rejected(site.settings, 10**6)}
    owed = {value for value, at in traffic.bad.items() if at > site.rejections_deleted_at}
    assert owed <= set_aside, f"{len(owed - set_aside)} bad messages are lost"
    print(f"all {len(owed)} bad messages since their topic was last deleted are in it")
    partitions = len(partitions_of(site.settings.kafka, site.settings.topic))
    site.stop_workers()
    for worker in site.workers:
        state = replace(site.settings, state=worker.settings.state)
        graph = saved_engine(state).core.graph
        if site.shards == 1:
            assert stored_facts(graph) == facts
        else:
            _check_shard(graph, Shard(worker.shard, site.shards, partitions), calm._core.graph)


def _check_shard(graph, shard, whole):
    """It has exactly its own users' watches, and knows each item's viewers in all shards."""
    watches = stored_facts(whole)["watches"]
    own = [key for key in watches if shard_of_user(key[0], shard) == shard.index]
    assert stored_facts(graph)["watches"] == {key: watches[key] for key in own}
    wrong = _viewers(graph).items() ^ _viewers(whole).items()
    assert not wrong, f"shard {shard.index} has {len(wrong)} wrong counts: {sorted(wrong)[:10]}"


def _viewers(graph):
    items = graph.item_nodes()
    items = items[graph.are_present(items)]
    return dict(zip(graph.names.of(items), graph.viewer_counts(items).tolist(), strict=True))
