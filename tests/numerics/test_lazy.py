from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from ebpredict._numerics.lazy import lazy


def test_threads_compute_at_once_and_each_value_only_once():
    meeting = Barrier(2, timeout=20)

    class Holder:
        @lazy
        def place(self):
            return meeting.wait()

    holders = [Holder(), Holder()]
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda holder: holder.place, holders))
    assert sorted(places) == [0, 1]
    assert [holder.place for holder in holders] == places
