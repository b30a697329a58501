import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aff_onboard.live.assembly import MAX_WAITING, Assembler
from aff_onboard.messages import Packet

S = 10**9


class Rig:
    def __init__(self):
        self.assembler, self.now_s, self.out = Assembler([0, 1, 2], deadline_s=0.5), 0.0, []

    def send(self, second, sources=(0, 1, 2), run=1, seq=None):
        for source in sources:
            self.assembler.add(Packet(source, run, second if seq is None else seq, second * S, np.zeros(0)), self.now_s)
        self.wait(0)

    def wait(self, seconds):
        self.now_s += seconds
        while (epoch := self.assembler.take(self.now_s)) is not None:
            self.out.append(epoch)

    def fly(self, seconds, **options):
        for second in seconds:
            self.send(second, **options)
            self.wait(1)

    def answered(self):
        return [(epoch.time_ns // S, len(epoch.packets)) for epoch in self.out]

    def count(self, source, kind):
        return self.assembler.sources[source].counters[kind]


def test_an_epoch_is_answered_when_complete_or_at_its_deadline():
    rig = Rig()
    rig.send(0)
    rig.send(1, [0, 1])
    rig.wait(0.49)
    assert rig.answered() == [(0, 3)]
    rig.wait(0.02)
    rig.send(1, [2])
    rig.send(1, [0])
    assert rig.answered() == [(0, 3), (1, 2)]
    assert (rig.count(2, "late"), rig.count(2, "missing"), rig.count(0, "duplicate")) == (1, 1, 1)


def test_reordered_packets_are_put_in_order():
    rig = Rig()
    rig.send(0)
    rig.send(1, [0, 1])
    rig.send(2)
    rig.send(1, [2])
    assert rig.answered() == [(0, 3), (1, 3), (2, 3)]
    assert (rig.count(2, "reordered"), rig.count(2, "lost")) == (1, 0)


def test_one_wild_time_tag_blocks_nothing():
    for wild in (10**9, 8, -(10**9)):
        rig = Rig()
        rig.fly(range(4))
        rig.send(wild, [0], seq=4)
        rig.wait(0.6)
        rig.fly([4], sources=[1, 2])
        rig.fly(range(5, 10))
        assert rig.answered()[4:] == [(4, 2), *((second, 3) for second in range(5, 10))]
        assert rig.count(0, "wild") + rig.count(0, "late") == 1


def test_a_wild_tag_that_all_share_or_that_comes_first_is_got_over():
    for before, sources in ((range(4), [0, 1, 2]), ([], [0])):
        rig = Rig()
        rig.fly(before)
        rig.fly([10**9], sources=sources, seq=4)
        rig.fly(range(5, 10))
        assert rig.answered()[-5:] == [(second, 3) for second in range(5, 10)]


def test_a_lone_source_is_still_answered_after_a_gap():
    rig = Rig()
    rig.fly(range(20), sources=[0])
    rig.fly(range(100, 103), sources=[0])
    assert rig.answered()[-2:] == [(101, 1), (102, 1)]


def test_a_repeated_run_starts_a_new_timeline_even_while_the_last_is_queued():
    rig = Rig()
    for source in range(3):
        for run in (1, 2, 3):
            for second in range(5):
                rig.send(second, [source], run=run)
    rig.wait(0)
    rig.wait(0)
    assert rig.answered() == [(second, 3) for second in range(5)] * 3
    assert [k for k, epoch in enumerate(rig.out) if epoch.new_timeline] == [5, 10]


def test_one_source_that_restarts_in_the_past_does_not_take_the_others_with_it():
    rig = Rig()
    rig.fly(range(50, 55))
    for k in range(5):
        rig.send(k, [0], run=2)
        rig.fly([55 + k], sources=[1, 2])
    assert rig.answered()[5:] == [(second, 2) for second in range(55, 60)]
    assert (rig.count(0, "restarts"), rig.count(0, "late")) == (1, 5)


@given(st.permutations([(second, source) for second in range(1, 5) for source in range(3)] * 2))
def test_any_order_with_duplicates_gives_only_whole_epochs_in_order(arrivals):
    rig = Rig()
    rig.send(0)
    for second, source in arrivals:
        rig.send(second, [source])
    seconds = [second for second, count in rig.answered() if count == 3]
    assert seconds == sorted({second for second, _ in rig.answered()})
    assert seconds[-1] == 4


PACKETS = st.tuples(st.integers(0, 2), st.integers(1, 2), st.integers(0, 9), st.integers(-3, 30) | st.just(10**9))


@given(st.lists(PACKETS | st.floats(0, 2), max_size=80))
def test_whatever_came_before_a_sound_run_is_answered_and_every_packet_accounted_for(happenings):
    rig = Rig()
    for happening in happenings:
        if isinstance(happening, float):
            rig.wait(happening)
        else:
            source, run, seq, second = happening
            rig.send(second, [source], run, seq)
    rig.fly(range(60), run=3)
    assert rig.answered()[-5:] == [(second, 3) for second in range(55, 60)]
    assert all(b.new_timeline or b.time_ns > a.time_ns for a, b in zip(rig.out, rig.out[1:], strict=False))
    for source in range(3):
        fates = sum(rig.count(source, kind) for kind in ("used", "late", "duplicate", "wild", "overflow"))
        assert fates == rig.count(source, "received")


def test_the_queue_is_bounded():
    rig = Rig()
    for second in range(2 * MAX_WAITING):
        rig.send(second, [0])
    assert rig.assembler.is_full(0)
    assert rig.count(0, "overflow") == MAX_WAITING
