import numpy as np
import pytest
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


def tagged(rig, source, seq, time_ns):
    rig.assembler.add(Packet(source, 1, seq, time_ns, np.zeros(0)), rig.now_s)
    rig.wait(0)


@given(st.permutations([0, 1, 2]))
def test_near_tags_make_one_epoch_at_the_first_crafts_time(order):
    rig = Rig()
    for second in range(4):
        for source in order:
            tagged(rig, source, second, second * S + (5, 1_000_000, -1_000_000)[source])
    assert [(epoch.time_ns, len(epoch.packets)) for epoch in rig.out] == [(second * S + 5, 3) for second in range(4)]


def test_a_near_tag_that_comes_after_its_epoch_is_late_and_no_epoch_of_its_own():
    rig = Rig()
    rig.send(0, [0, 2])
    rig.wait(1)
    tagged(rig, 1, 0, 1000)
    rig.wait(1)
    assert (rig.answered(), rig.count(1, "late")) == ([(0, 2)], 1)


def test_the_window_shrinks_for_fast_sources():
    rig = Rig()
    for k in range(8):
        for source in {4: [0, 1], 5: [2, 0, 1]}.get(k, [0, 1, 2]):
            tagged(rig, source, k, k * 10**6)
    rig.wait(1)
    assert [len(epoch.packets) for epoch in rig.out] == [3, 3, 3, 3, 2, 3, 3, 3]


@pytest.mark.parametrize("every_ms", [(200, 200, 1000), (100, 1000, 1000), (200, 300, 700)])
def test_a_source_that_is_not_due_is_not_waited_for(every_ms):
    rig = Rig()
    for ms in range(0, 9000, 100):
        due = [source for source in range(3) if ms % every_ms[source] == 0]
        for source in due:
            tagged(rig, source, ms // every_ms[source], ms * 10**6)
        if ms == 2000:
            misses = rig.assembler.deadline_misses  # while the rates were being learnt
        if due and ms > 2000:
            assert (rig.out[-1].time_ns, sorted(rig.out[-1].packets)) == (ms * 10**6, due)
        rig.wait(0.1)
    assert rig.assembler.deadline_misses == misses
    assert not any(rig.count(source, kind) for source in range(3) for kind in ("wild", "late"))


def test_a_slow_source_is_missed_only_when_it_was_due():
    rig = Rig()
    for second in range(30):
        rig.send(second, [0, 1])
        if second % 5 == 0 and second != 15:
            rig.send(second, [2], seq=second // 5)
        rig.wait(1)
    assert [epoch.time_ns // S for epoch in rig.out[5:] if epoch.absent] == [15]


def test_sources_that_all_speed_up_still_make_whole_epochs():
    rig = Rig()
    for seq, second in enumerate((0, 10, 20, 30, 31, 32, 40, 43)):
        rig.send(second, seq=seq)
    assert [count for _, count in rig.answered()] == [3] * 8
