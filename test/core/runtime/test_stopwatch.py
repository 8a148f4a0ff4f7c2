from steam_dicp_ros.core.runtime import stopwatch


def test_a_stage_within_another_is_counted_once(monkeypatch):
    monkeypatch.setattr(stopwatch, "perf_counter", iter([0.0, 1.0, 4.0, 5.0, 7.0, 8.0]).__next__)
    watch = stopwatch.Stopwatch()
    with watch.stage("start"), watch.stage("solve"):
        pass
    with watch.stage("solve"):
        pass
    assert watch.seconds == {"start": 2.0, "solve": 4.0}
