import numpy as np
import pytest

from steam_dicp_ros import Config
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
    assert (noise.power(least=20.0)[0] > noise.power()[0]) == loosened
