"""Why a map may be wrong, in sentences for its user."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind
from steam_dicp_ros.maps.graph.loops import surprise_of

_UNUSUAL_DRIFT = chdtri(6, 1e-3)  # squared deviations
_JUDGED_LOOPS = 3  # of each revisit: its later ones tell of the same drift
_UNOBSERVED_TURN = 0.05  # rad, of the deviation along one submap


def warnings_of(
    poses: Array, steps: Sequence[Edge], revisits: Sequence[Sequence[Edge]], loose_pieces: int
) -> list[str]:
    """`poses` and `steps` are the odometry's, of the submaps and between them."""
    warnings, kept = [], [loops for loops in revisits if loops[0].kind is EdgeKind.LOOP]
    if loose_pieces:
        warnings.append(
            f"{loose_pieces} piece(s) of the map follow a lost track, and no loop ties them to the rest. "
            "Each is sound, but may be shifted or turned as a whole."
        )
    variances = [step.covariance.diagonal()[3:].max() for step in steps if step.kind is EdgeKind.ODOMETRY]
    if blind := sum(variance > _UNOBSERVED_TURN**2 for variance in variances):
        warnings.append(
            f"along {blind} submap(s) nothing showed how the vehicle turned, so the map may be kinked there. "
            "An IMU prevents that."
        )
    judged = [loop for loops in kept for loop in loops[:_JUDGED_LOOPS]]
    if strained := [loop for loop in judged if surprise_of(loop, poses, steps) > _UNUSUAL_DRIFT]:
        metres = max(np.linalg.norm((poses[one.first] @ one.pose - poses[one.second])[:3, 3]) for one in strained)
        warnings.append(
            f"loops move the path by up to {metres:.1f} m, which is more than the odometry should have drifted. "
            "Check in the report that they join places which are the same."
        )
    if refused := sum(map(len, revisits)) - sum(map(len, kept)):
        warnings.append(
            f"{refused} loop(s) were refused, since the odometry should not have drifted that far. Either those "
            "places only look alike, or the odometry has slipped and the map has them twice."
        )
    return warnings
