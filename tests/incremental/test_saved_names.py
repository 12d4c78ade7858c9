"""The names of a checkpoint's values are part of its layout, whatever the attributes are called."""

from pathlib import Path

from ripplerec.incremental.durable import LAYOUT
from ripplerec.incremental.sharding.engine import ShardEngine
from ripplerec.incremental.sharding.ownership import Ownership
from ripplerec.store import Settings
from ripplerec.store.records.shards import Shard

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_checkpoint_has_exactly_the_names_of_its_layout():
    engine = ShardEngine(Settings(), Ownership(Shard(0, 2), lambda _: 0))
    assert sorted(engine.save()) == (FIXTURES / f"layout-{LAYOUT}.names.txt").read_text().split()
