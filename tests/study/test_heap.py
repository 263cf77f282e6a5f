import gc
import weakref

from brant_nipype.engine.plugins.local import frozen_heap


class Cycle:
    def __init__(self):
        self.itself = self


def test_new_garbage_goes_at_once_and_old_garbage_afterwards():
    cycle = Cycle()
    with frozen_heap():
        old, new = weakref.ref(cycle), weakref.ref(Cycle())
        del cycle
        gc.collect()
        assert (bool(old()), new()) == (True, None)
    assert old() is None
