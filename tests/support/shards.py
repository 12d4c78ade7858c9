"""Several shards: as engines in one process with one mirror of Redis, or as workers."""

from contextlib import ExitStack, contextmanager
from functools import partial

from msgspec.structs import replace

from ripplerec.evaluation.served import Mirror
from ripplerec.incremental.sharding.engine import ShardEngine
from ripplerec.incremental.sharding.ownership import Ownership
from ripplerec.store.events import parse_events
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.shards import Shard
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.shards import shard_of_user

MAX_ROUNDS = 1000


class ListedMirror(Mirror):
    """A mirror whose keys can be listed."""

    def names(self, record_type):
        return set(self._values[record_type])


class Cluster:
    """The engines of all shards, which exchange their messages in rounds.

    `deliver` takes one round's messages, each with its recipient, and returns those that arrive.
    """

    def __init__(self, settings, count, deliver=list):
        self.settings = settings
        self.count = count
        self.deliver = deliver
        self.engines = [self.new_engine(index) for index in range(count)]
        self.mirror = ListedMirror()
        self.reader = Ranker(self.mirror, sample_seconds=0)
        for engine in self.engines:
            engine.feed.start()
        self.settle()

    def new_engine(self, index):
        shard = Shard(index, self.count, 12)
        return ShardEngine(self.settings, Ownership(shard, partial(shard_of_user, shard=shard)))

    def apply(self, events):
        batches = [[] for _ in self.engines]
        for event in parse_events(events):
            for index in self.engines[0].ownership.recipients(event):
                batches[index].append(event)
        for engine, batch in zip(self.engines, batches, strict=True):
            engine.apply(batch)
        self.exchange(is_idle=False)

    def drain(self):
        return [records for engine in self.engines for records in engine.feed.drain()]

    def exchange(self, is_idle):
        sent = [each for engine in self.engines for each in engine.take_messages(is_idle)]
        sent += [each for engine in self.engines for each in engine.heartbeats()]
        arrived = self.deliver(sent)
        self.route_moved_events()
        for index, engine in enumerate(self.engines):
            engine.receive(message for shard, message in arrived if shard == index)

    def route_moved_events(self):
        """Apply what merges have given to other shards' users, as `ShardPipeline` has them do."""
        for engine in self.engines:
            moved = engine.core.graph.moved_events
            batches = [[] for _ in self.engines]
            for user, event in moved:
                batches[engine.ownership.owner(user)].append(event)
            moved.clear()
            for recipient, batch in zip(self.engines, batches, strict=True):
                recipient.apply(batch)

    def settle(self):
        for _ in range(MAX_ROUNDS):
            self.exchange(is_idle=True)
            self.exchange(is_idle=True)  # It shows whether one of the first was lost.
            if not any(map(_has_work, self.engines)):
                return self
            for engine in self.engines:
                engine.core.settle()
            self.mirror.write(self.drain())
            while any(engine.feed.unwritten for engine in self.engines):
                self.mirror.write(self.drain())
        raise AssertionError("the shards keep sending each other changes")


def _has_work(engine):
    is_waiting = engine.unsent or engine.peers.awaited or engine.core.graph.moved_events
    return engine.core.pending or engine.feed.unwritten or is_waiting


def of_shard(settings, index, count):
    """Return the settings of one of `count` shards, with a state folder of its own."""
    return replace(settings, shard=f"{index}/{count}", state=f"{settings.state}-{index}of{count}")


@contextmanager
def launch_shards(settings, count, *flags):
    """Run the workers of `count` shards, each as a process of its own."""
    with ExitStack() as stack:
        launches = (
            launch_worker(of_shard(settings, index, count), *flags) for index in range(count)
        )
        yield list(map(stack.enter_context, launches))
