import numpy as np

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.factors.plane_noise import point_variances
from steam_dicp_ros.factors.robust import cauchy_terms, robust_weights
from support.drives import STREETS, scans_of


def test_the_papers_weights_and_gates():
    config = Config(weighting="paper")
    odometry = Odometry(config)
    for scan in scans_of(STREETS, 3):
        odometry.process(scan)
    newest = odometry._estimator._tracker.segments[-1]
    alpha, errors = newest.planes.matches.planarity, np.linspace(-0.6, 0.6, len(newest.frame.keypoints))
    variances = point_variances(config, newest.frame.keypoints, newest.planes.matches, np.eye(4))
    none = np.zeros(len(errors))
    result = robust_weights(errors, variances, none, cauchy_terms(errors, variances, none, 0.5), 0.5)
    np.testing.assert_allclose(
        result, alpha**4 / (1 + alpha**4 * errors**2 / 0.25) * (np.abs(errors) < 0.5), atol=1e-12
    )
    assert set(newest.doppler.noise.variances) == {10.0}
