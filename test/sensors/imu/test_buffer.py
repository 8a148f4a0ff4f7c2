import numpy as np
import pytest

from steam_dicp_ros import ImuSample, InputError
from steam_dicp_ros.core.numerics.interval_means import interval_means
from steam_dicp_ros.sensors.imu.samples import ImuBuffer
from steam_dicp_ros.sensors.imu.stream_check import StreamCheck


def filled(milliseconds):
    buffer = ImuBuffer(np.eye(4))
    for stamp in milliseconds:
        buffer.add(ImuSample(stamp * 10**6, (stamp, 0.0, 0.0)))
    return buffer


def test_means_are_those_of_straight_lines_between_the_samples():
    rng = np.random.default_rng(0)
    times, values, edges = np.cumsum(rng.uniform(0.5, 1.5, 20)), rng.normal(size=(20, 1)), np.linspace(-2.0, 25.0, 12)
    dense = np.interp(np.linspace(edges[:-1], edges[1:], 20_001), times, values[:, 0])
    np.testing.assert_allclose(interval_means(times, values, edges)[:, 0], dense.mean(axis=0), atol=1e-3)


def test_a_track_does_not_depend_on_how_many_later_samples_have_come():
    few, many = (filled(range(0, stop, 10)).track(95 * 10**6) for stop in (101, 60_000))
    assert few.readings[:, 0].tolist() == many.readings[:, 0].tolist() == list(range(0, 101, 10))


def test_repeated_reordered_and_broken_samples_are_dropped_and_a_loop_starts_again():
    buffer = filled([5000, 5010, 5010, 5005, 5020])
    buffer.add(ImuSample(5030 * 10**6, (np.nan, 0.0, 0.0)))
    assert buffer.track(10**10).readings[:, 0].tolist() == [5000, 5010, 5020]
    assert filled([5000, 5010, 0, 10]).track(10**7).readings[:, 0].tolist() == [0, 10]


def test_the_memory_is_bounded_while_scans_come():
    buffer = ImuBuffer(np.eye(4))
    for index in range(30_000):
        buffer.add(ImuSample(index * 10**7, (0.0, 0.0, 0.0)))
        track = buffer.track(index * 10**7) if index % 100 == 99 else None
    assert len(track.times.base) < 10_000


@pytest.mark.parametrize(("values", "cause"), [((0.5, (0, 0, 0)), "stamp_ns"), ((0, (0, 0)), "angular_velocity")])
def test_a_malformed_sample_names_its_field(values, cause):
    with pytest.raises(InputError, match=cause):
        ImuSample(*values)


def test_a_gyroscope_clips_at_either_of_its_two_limits():
    step, rng, buffer, check = 4.36 / 32768, np.random.default_rng(0), ImuBuffer(np.eye(4)), StreamCheck()
    states = []
    for scan, counts in enumerate([0, -40_000, 0, 40_000, 0, -40_000]):
        for index in range(20 * scan, 20 * scan + 20):
            rates = rng.normal(0.0, 30.0, 3) + [0, 0, counts * (4 < index % 20 < 15)]
            buffer.add(ImuSample(index * 5 * 10**6, step * np.clip(np.rint(rates), -32768, 32767)))
        end_ns = (scan + 1) * 10**8 - 5 * 10**6
        fault = check.examine(buffer.track(end_ns), end_ns - 9 * 10**7, end_ns).fault
        states.append(fault and fault.state.value)
    assert states == [None, "saturated"] * 3


@pytest.mark.parametrize(
    ("start", "end", "gap"), [(0.0, 0.1, 0.0), (0.05, 0.15, 0.2), (0.15, 0.2, 0.2), (0.31, 0.4, 0.0), (0.35, 0.5, 0.1)]
)
def test_only_a_gap_that_reaches_into_the_time_counts(start, end, gap):
    track = filled([*range(0, 101, 10), *range(300, 401, 10)]).track(10**9)
    assert track.longest_gap(start, end) == pytest.approx(gap)
    assert track.longest_gap(-0.07, 0.05) == pytest.approx(0.07)
