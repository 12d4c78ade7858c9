"""What a core tells its listeners, and when."""

from ripplerec.incremental.core import EngineCore
from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.graph.schema import USER
from tests.support.clocks import crowd, saved
from tests.support.events import event, histories
from tests.support.faults import mixed_events


class Recorder:
    def __init__(self, core):
        self.core = core
        self.changed_names = []
        self.recomputed = 0
        self.releases = 0
        core.add_listener(self)

    def note_batch(self, changes, recomputed, outdated):
        self.changed_names += self.core.graph.names.of(changes.nodes)

    def note_recomputed(self, nodes):
        self.recomputed += len(nodes)

    def note_release(self):
        self.releases += 1


class Extension:
    SAVED = ("value",)

    def __init__(self, value):
        self.value = value
        self.healed_value = None

    def heal(self):
        self.healed_value = self.value
        return False


def test_a_listener_can_still_name_a_user_whom_the_batch_has_erased():
    core = EngineCore(Settings())
    core.apply(histories(ann="a"))
    recorder = Recorder(core)
    core.apply([event("erase_user", user="ann")])
    assert "ann" in recorder.changed_names
    assert not core.graph.names.find(USER, "ann")


def test_every_listener_is_told_of_idle_work_and_of_released_nodes():
    core = EngineCore(Settings.of(budget=0, retention=1))
    recorders = [Recorder(core), Recorder(core)]
    for ts in (10, 20, 30):
        core.apply(crowd(f"item at {ts}", ts, users=9))
        core.settle()
    for recorder in recorders:
        assert recorder.recomputed > 0
        assert recorder.releases > 0


def test_changes_of_topics_are_kept_only_for_a_feed_that_has_started():
    publishing = DurableEngine(Settings())
    publishing.feed.start()
    has_changes = []
    for core in (EngineCore(Settings()), DurableEngine(Settings()).core, publishing.core):
        core.apply(mixed_events(1000))
        core.settle()
        core.update_models()
        has_changes.append(bool(core.topics.merger.changed_topics))
    assert has_changes == [False, False, True]


def test_an_extension_is_restored_before_it_is_healed_and_left_alone_by_a_recompute():
    original = DurableEngine(Settings())
    original.add_extension("extra", Extension("saved"))
    original.apply(histories(ann="a"))
    for recompute, expected in ((False, ("saved", "saved")), (True, ("new", None))):
        extension = Extension("new")
        copy = DurableEngine(Settings())
        copy.add_extension("extra", extension)
        copy.restore(saved(original), recompute=recompute)
        assert (extension.value, extension.healed_value) == expected
