"""The start without Doppler. The drive is simulated."""

import numpy as np

from steam_dicp_ros.tracking.starting import Start
from support.drives import STREETS, scans_of, states_of, track, twist_errors


def test_a_wrong_first_choice_is_taken_back_by_the_next_scans(monkeypatch):
    best_near = Start._best_near

    def backwards(start, guess):
        found = best_near(start, guess)
        return found._replace(twist=-found.twist)

    monkeypatch.setattr(Start, "_best_near", backwards)
    estimates = track(scans_of(STREETS, 45)[::3], use_doppler=False)
    speed_errors = np.abs(twist_errors(STREETS, estimates)[:, 0])
    assert speed_errors[1] > 5.0 and speed_errors[3:].max() < 1.0
    assert states_of(estimates)[1] == "degraded" and states_of(estimates)[-1] == "tracking"
