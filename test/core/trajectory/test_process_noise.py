import numpy as np
import pytest

from steam_dicp_ros import Config
from steam_dicp_ros.core.trajectory.knots import Knots
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise


@pytest.mark.parametrize(
    ("adaptive", "safeguards", "learned", "loosened"),
    [
        (True, "auto", True, True),
        (False, "auto", False, False),
        (True, "never", True, False),
        (False, "always", False, True),
    ],
)
def test_learning_and_safeguards_are_switched_apart(adaptive, safeguards, learned, loosened):
    config = Config(adaptive_qc=adaptive, prior_safeguards=safeguards)
    noise = ProcessNoise(config, np.eye(4))
    assert (tuple(noise.power()) != config.qc) == learned
    assert (noise.power(least=np.full(6, 20.0))[0] > noise.power()[0]) == loosened


@pytest.mark.parametrize(("pitch_rates", "is_loosened"), [((0.0, 0.2, 0.0), False), ((0.0, 0.1, 0.2), True)])
def test_it_learns_from_a_change_that_lasts_and_not_from_a_wobble_within_the_scan(pitch_rates, is_loosened):
    noise = ProcessNoise(Config(), np.eye(4))
    for index in range(100):
        noise.observe(Knots(np.array([np.eye(4)] * 3), (-1) ** index * np.outer(pitch_rates, np.eye(6)[4])), 0.1)
    assert (noise.power()[4] > Config().qc[4]) == is_loosened
