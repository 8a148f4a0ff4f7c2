import numpy as np

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.core.solver.robust import robust_weight
from steam_dicp_ros.sensors.geometry.point_to_plane import point_variances
from support.drives import STREETS, scans_of


def test_the_papers_weights_and_gates():
    config = Config(weighting="paper")
    odometry = Odometry(config)
    for scan in scans_of(STREETS, 3):
        odometry.process(scan)
    newest = odometry._tracker.window.segments[-1]
    alpha, errors = newest.planes.matches.planarity, np.linspace(-0.6, 0.6, len(newest.frame.keypoints))
    variances = point_variances(config, newest.frame.keypoints, newest.planes.matches, np.eye(4))
    pairs = zip(errors, variances, strict=True)
    result = [robust_weight(*pair, 0.5, 0.0, 0.5) for pair in pairs]
    np.testing.assert_allclose(
        result, alpha**4 / (1 + alpha**4 * errors**2 / 0.25) * (np.abs(errors) < 0.5), atol=1e-12
    )
    assert set(newest.own_factors[0].noise.variances) == {10.0}
