from aff_ground.recording.merging import Merger


def answer(name, time_ns):
    return {"time_ns": time_ns, "states": dict.fromkeys("AB", name)}


def test_each_craft_comes_from_its_own_filter_or_else_from_another():
    merger = Merger(("A", "B"), patience_epochs=2)
    merger.add("B", answer("B", 0))
    for time_ns in range(4):
        merger.add("A", answer("A", time_ns))
    assert [message["states"] for message in merger.ready()] == [{"A": "A", "B": "B"}, {"A": "A", "B": "A"}]


def test_a_filter_that_restarts_ahead_of_the_others_costs_no_epoch():
    merger, given = Merger(("A", "B"), patience_epochs=2), []
    arrivals = [*(("A", t) for t in range(5)), *(("B", t) for t in range(20, 25)), *(("A", t) for t in range(5, 25))]
    for name, time_ns in arrivals:
        merger.add(name, answer(name, time_ns))
        given += [message["time_ns"] for message in merger.ready()]
    assert given == list(range(25))
