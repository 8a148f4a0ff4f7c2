"""The accumulator that all the checks share, on made-up evidence."""

import numpy as np
import pytest

from steam_dicp_ros.sensors.evidence import DECISIVE, Evidence, log_likelihood_ratio


def observations_until(evidence, hypothesis, weight):
    return next(count for count in range(1, 100) if evidence.add({hypothesis: weight}) == hypothesis)


@pytest.mark.parametrize("needed", [1, 2, 3, 20])
def test_a_first_verdict_takes_decisive_evidence_and_overturning_it_twice_that(needed):
    evidence = Evidence("abc")
    assert evidence.verdict is None
    assert observations_until(evidence, "a", DECISIVE / needed) == needed
    assert observations_until(evidence, "b", DECISIVE / needed) == 2 * needed and evidence.verdict == "b"


def test_a_verdict_is_no_harder_to_take_back_for_having_stood_long():
    evidence = Evidence("ab")
    for _ in range(1000):
        evidence.add({"a": 50.0})
    assert evidence.add({"b": DECISIVE}) is None and evidence.verdict == "a"
    assert evidence.add({"b": DECISIVE}) == "b"


def test_a_presumed_verdict_has_to_be_overturned():
    assert observations_until(Evidence("ab", verdict="a"), "b", DECISIVE) == 2


def test_nothing_is_decided_while_two_rivals_explain_the_same():
    evidence = Evidence("abc")
    assert not any(evidence.add({"a": 5.0, "b": 5.0}) for _ in range(10))
    assert (evidence.log_odds("a"), evidence.log_odds("c")) == (0.0, -DECISIVE)
    assert evidence.add({"b": DECISIVE}) == "b"


def test_restated_evidence_does_not_count_twice():
    evidence = Evidence("ab")
    assert not any(evidence.restate({"a": 0.9 * DECISIVE}) for _ in range(10))
    assert evidence.restate({"a": -DECISIVE}) == "b"
    assert evidence.restate({}) is None and evidence.verdict == "b"


@pytest.mark.parametrize("presumed", [None, "a"])
def test_rare_findings_among_tests_that_show_nothing_never_add_up(presumed):
    evidence = Evidence("ab", presumed)
    for _ in range(100):
        evidence.add({"b": DECISIVE / 2})
        evidence.fade()
        evidence.fade()
    assert evidence.verdict == presumed


def test_noisy_evidence_errs_about_as_seldom_as_promised_and_follows_a_change():
    """Each observation is Gaussian about +1 under "a", and about -1 under "b". Wald's bound is 1 in 1,100."""
    rng, wrong, delays = np.random.default_rng(0), 0, []
    for _ in range(1000):
        evidence = Evidence("ab")
        while evidence.add({"a": 2.0 * rng.normal(1.0)}) is None:
            pass
        wrong += evidence.verdict == "b"
        delays.append(next(n for n in range(1, 100) if evidence.add({"a": 2.0 * rng.normal(-1.0)}) == "b"))
    assert wrong <= 3 and 6.0 < np.mean(delays) < 9.0


def test_the_ratio_of_two_models_does_not_depend_on_the_unit_of_their_errors():
    assert log_likelihood_ratio(10, 1.0, np.e) == pytest.approx(5.0)
    assert log_likelihood_ratio(10, 1e-6 * np.e, 1e-6) == pytest.approx(-5.0)
