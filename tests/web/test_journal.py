from qosrouted.web.journal import Journal


def texts(*events):
    journal = Journal()
    for time, kind, router in events:
        journal.add({"time": time, "kind": kind, "router": router, "text": f"some {kind}"})
    return [line["text"] for line in journal.lines()]


def test_a_flood_becomes_one_line_of_each_kind():
    flood = [(1 + n / 1000, kind, f"r{n}") for n in range(200) for kind in ("lsa", "lsa", "fib")]
    assert texts((0, "link", None), (0.5, "adjacency", "r1"), *flood) == [
        "new next hops at 200 routers",
        "400 LSAs taken in by 200 routers",
        "r1: some adjacency",
        "some link",
    ]


def test_a_silence_or_a_new_cause_starts_a_new_line():
    assert texts((0, "fib", "a"), (5, "fib", "b"), (5.1, "link", None), (5.2, "fib", "c")) == [
        "c: some fib",
        "some link",
        "b: some fib",
        "a: some fib",
    ]


def test_an_event_that_comes_late_does_not_split_a_flood():
    assert texts((5, "fib", "a"), (3, "fib", "b"), (5.1, "fib", "c")) == ["new next hops at 3 routers"]


def test_only_the_newest_hundred_lines_are_kept():
    lines = texts(*((n, "warning", f"r{n}") for n in range(500)))
    assert (len(lines), lines[0]) == (100, "r499: some warning")
