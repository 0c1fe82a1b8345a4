import pytest

from qosrouted.paths.algebra import Criteria
from qosrouted.paths.laws import check_algebra


class Sum:
    identity = 0

    def weight(self, metrics, tags):
        return metrics.cost

    def extend(self, first, second):
        return first + second

    def rank(self, weight):
        return weight


def broken(algebra, weights=()):
    return {violation.law: violation.weights for violation in check_algebra(algebra, weights)}


@pytest.mark.parametrize(
    ("criteria", "laws"),
    [
        ((), set()),
        (("delay",), set()),
        (("loss",), set()),
        (("delay", "loss"), set()),
        (("bandwidth",), {"strictness"}),
        (("delay", "bandwidth"), {"strictness"}),
        (("bandwidth", "delay"), {"strictness", "isotonicity"}),
    ],
)
def test_the_verdicts_are_those_of_sobrinhos_table(criteria, laws):
    assert set(broken(Criteria(criteria))) == laws


def test_the_weights_returned_really_break_isotonicity():
    algebra = Criteria(("bandwidth", "delay"))
    a, b, c = broken(algebra)["isotonicity"]
    assert a < b
    assert algebra.extend(a, c) > algebra.extend(b, c)


def test_float_sums_are_not_associative():
    class Seconds(Sum):
        def weight(self, metrics, tags):
            return metrics.delay_us / 1e6

    a, b, c = broken(Seconds())["associativity"]
    assert (a + b) + c != a + (b + c)


def test_a_wrong_identity_is_found():
    class FromOne(Sum):
        identity = 1

    assert "identity" in broken(FromOne())


def test_a_negative_weight_of_the_callers_is_lighter_than_the_identity():
    assert broken(Sum()) == {}
    assert broken(Sum(), [-3])["identity"] == (-3,)


def test_a_rank_that_ties_different_weights_is_no_total_order():
    class Coarse(Sum):
        def rank(self, weight):
            return weight // 10

    a, b = broken(Coarse())["order"]
    assert a != b
    assert a // 10 == b // 10
