import numpy as np
import pytest

from steam_dicp_ros.maps.recognition.columns import LOW_CONFLICT, SUPPORTED, TALL_CONFLICT, UNKNOWN, Columns
from steam_dicp_ros.maps.recognition.evidence import Sightings
from steam_dicp_ros.maps.recognition.rivals import DECISIVE


def sightings_of(count, gap=10.0):
    """A row of upright columns, that many metres apart."""
    feet, sightings = np.column_stack([gap * np.arange(count), np.zeros(count)]), Sightings(1.0)
    nothing = np.zeros(0, int)
    sightings.add(
        Columns(np.eye(4), 1.0, feet, np.ones(count, np.uint32), np.zeros(count, bool), nothing, nothing), np.eye(4)
    )
    return sightings


@pytest.mark.parametrize("count", [5, 20, 100])
def test_things_that_have_all_changed_seldom_decide(count):
    rng, sightings = np.random.default_rng(count), sightings_of(count)
    draws = rng.choice([SUPPORTED, LOW_CONFLICT], (500, 2, count), p=[0.6, 0.4])
    odds = np.array([sightings.log_odds(*pair) for pair in draws])
    assert np.mean(odds > DECISIVE) <= 0.004
    assert sightings.log_odds(*draws[0, ::-1]) == pytest.approx(-odds[0])


def test_tall_things_decide_sooner_than_low_ones_and_unmapped_ones_never():
    sightings, supported = sightings_of(6), np.full(6, SUPPORTED)
    tall, low, unmapped = (
        sightings.log_odds(supported, np.full(6, one)) for one in (TALL_CONFLICT, LOW_CONFLICT, UNKNOWN)
    )
    assert tall > DECISIVE > low > unmapped == 0.0


def test_the_columns_of_one_thing_share_its_vote():
    verdicts = np.full(4, SUPPORTED), np.full(4, TALL_CONFLICT)
    one = sightings_of(1).log_odds(*(part[:1] for part in verdicts))
    assert sightings_of(4, gap=1.0).log_odds(*verdicts) == pytest.approx(one)
