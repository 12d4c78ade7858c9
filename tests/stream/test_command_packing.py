import numpy as np
import pytest
from hiredis import pack_command

from ripplerec.store.records.joined import JoinedValues
from ripplerec.store.records.keys import key_patterns
from ripplerec.store.records.table import RecordType
from ripplerec.store.redis.transactions import KeyedValues
from ripplerec.stream.command_packing import CommandPacker


@pytest.mark.parametrize("record_type", [RecordType.USER_LIST, RecordType.PROFILE])
def test_the_kernel_packs_the_bytes_that_hiredis_does(record_type):
    rng = np.random.default_rng(0)
    numbers = [0, *(2**bits - less for bits in range(1, 65) for less in (1, int(bits == 64)))]
    ids = ["a", "%s", "zoë 🎬", "\r\n\0", "x" * 1000]
    pack = CommandPacker()
    for count in (1, 127, 128, 129, 700, 40):
        names = (ids if record_type.traits.is_public else numbers) * count
        values = [rng.bytes(size) for size in rng.choice([0, 9, 10, 99, 100, 1000, 12_345], count)]
        pattern = key_patterns("100%é0")[record_type]
        keyed = KeyedValues(record_type.traits.naming, pattern, names[:count], values)
        assert len(keyed.commands()) == keyed.command_count
        expected = b"".join(map(pack_command, keyed.commands()))
        assert pack(keyed) == expected
        assert pack(keyed._replace(values=JoinedValues.of(values))) == expected
        assert list(JoinedValues.of(values)) == values
