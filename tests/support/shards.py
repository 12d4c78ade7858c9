"""Several shards: as engines in one process with one mirror of Redis, or as workers."""

from contextlib import ExitStack, contextmanager
from functools import partial

from msgspec.structs import replace

from ripplerec.evaluation.served import Mirror
from ripplerec.incremental.sharding.engine import ShardEngine, recipients
from ripplerec.incremental.sharding.ownership import Ownership
from ripplerec.store.events import parse_events
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.shards import Shard
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.shards import shard_of_user


class ListedMirror(Mirror):
    def names(self, part):
        return set(self._values[part])


class Cluster:
    """`deliver` takes the messages of one round, and gives those that arrive."""

    def __init__(self, settings, count, deliver=list):
        self.settings, self.count, self.deliver = settings, count, deliver
        self.engines = [self.new_engine(index) for index in range(count)]
        self.mirror = ListedMirror()
        self.reader = Ranker(self.mirror, sample_seconds=0)
        for engine in self.engines:
            engine.start_publishing()
        self.settle()

    def new_engine(self, index):
        shard = Shard(index, self.count, 12)
        return ShardEngine(self.settings, Ownership(shard, partial(shard_of_user, shard=shard)))

    def apply(self, events):
        batches = [[] for _ in self.engines]
        for event in parse_events(events):
            for index in recipients(event, self.engines[0].ownership):
                batches[index].append(event)
        for engine, batch in zip(self.engines, batches, strict=True):
            engine.apply(batch)
        self.exchange(is_idle=False)

    def drain(self):
        return [records for engine in self.engines for records in engine.drain()]

    def exchange(self, is_idle):
        messages = self.deliver([m for engine in self.engines for m in engine.tell(is_idle)])
        for engine in self.engines:
            engine.hear(messages)

    def settle(self):
        while True:
            self.exchange(is_idle=True)
            self.exchange(is_idle=True)  # shows whether one of the first was lost
            if not any(
                e.pending or e.unsent or e.unwritten or e.peers.awaited for e in self.engines
            ):
                return self
            for engine in self.engines:
                engine.settle()
            self.mirror.write(self.drain())
            while any(engine.unwritten for engine in self.engines):
                self.mirror.write(self.drain())


def of_shard(settings, index, count):
    return replace(settings, shard=f"{index}/{count}", state=f"{settings.state}-{index}of{count}")


@contextmanager
def launch_shards(settings, count, *flags):
    """Each as a process of its own."""
    with ExitStack() as stack:
        launches = (launch_worker(of_shard(settings, i, count), *flags) for i in range(count))
        yield list(map(stack.enter_context, launches))
