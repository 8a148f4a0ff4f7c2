import numpy as np
import pytest

from steam_dicp_ros.ros.node.prediction_clock import PredictionClock

MS = 10**6


def stamps_for(latencies_ms, offset_ms=0):
    """Pairs of the true time and the predicted stamp, at 100 Hz, with scans that end every 100 ms."""
    clock, pairs = PredictionClock(0.01), []
    arrivals = np.maximum.accumulate(100 * np.arange(1, 1 + len(latencies_ms)) + latencies_ms)
    waiting = [(100 * (index + 1), int(arrival)) for index, arrival in enumerate(arrivals)]
    for now in range(waiting[0][1], waiting[-1][1], 10):
        while waiting[0][1] <= now:
            end, arrival = waiting.pop(0)
            clock.follow(end * MS, (arrival + offset_ms) * MS)
        if (stamp := clock.next_stamp((now + offset_ms) * MS)) is not None:
            clock.published(stamp)
            pairs.append((now * MS, stamp))
    return np.array(pairs).T


def test_late_scans_with_true_stamps_are_predicted_to_the_present_with_one_warning(logged):
    now, stamps = stamps_for(np.random.default_rng(0).integers(200, 400, 100))
    np.testing.assert_array_equal(stamps, now)
    assert len(logged) == 1 and "ms after their last point" in logged[0]


@pytest.mark.parametrize("offset_ms", [0, 700, -300, 10**9])
@pytest.mark.parametrize("latest_ms", [60, 400])
def test_stamps_only_rise_and_keep_coming(offset_ms, latest_ms):
    _, stamps = stamps_for(np.random.default_rng(1).integers(10, latest_ms, 100), offset_ms)
    assert (np.diff(stamps) > 0).all() and len(stamps) > 500


def test_prompt_scans_give_no_warning_and_a_loop_starts_again(logged):
    clock = PredictionClock(0.01)
    for end in (*range(5000, 6000, 100), 100):
        clock.follow(end * MS, (end + 30) * MS)
        assert clock.next_stamp((end + 40) * MS) == (end + 40) * MS
        clock.published((end + 40) * MS)
    assert logged == []
