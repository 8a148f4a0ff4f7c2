"""Where the rays start, as Doppler shows it.

A static point p recedes at -v'(p - o) / |p - o|, where o is the lidar's place in the cloud's frame. Near points
therefore tell o from the frame's origin, as long as the lidar moves.
"""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.velocity_fit import fit_motion
from steam_dicp_ros.sensors.evidence import DECISIVE, Evidence
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.sampling import DOPPLER, TIME, spread_indices

_SAMPLED_POINTS, _FEWEST_POINTS = 1200, 100  # enough to hold some near ones
_LARGEST_ERROR = 0.2  # of the speed; a point that differs more from the static world is traffic
_STEPS, _STEPS_WITHOUT_OFFSET = 7, 3  # of Gauss-Newton
_CAUCHY_SCALE = 3.0  # median errors
_LEAST_ERROR = 0.02  # m/s; about the least noise of a real sensor
_PRIOR_DEVIATIONS = np.array([100.0] * 3 + [3.0] * 3 + [1.0] * 3)  # m/s, m/s^2, m
_LEAST_OFFSET = 0.3  # m; less does little harm
_LARGEST_CHANGE = 0.06  # of the speed; an offset that needs more has explained slow traffic
_LEAST_GAIN = 0.1  # in the mean log-likelihood of a point; the bias mimics a fifth of that
_LEAST_SPEED, _FASTER = 1.0, 1.5  # m/s; at so many times the speed of the last test, it is repeated
_HYPOTHESES = _AT_ORIGIN, _DISPLACED = "at the origin", "displaced"
_FOUND, _NOT_FOUND = DECISIVE / 3, DECISIVE / 5  # the evidence of one test, which more often misses than errs
_AGREEMENT = 0.5  # of an offset's size: two that differ by less are the same
_MOST_TESTS, _PAUSE = 8, 300  # in a round; scans until the next round
_ERROR = 9  # the row after the Jacobian


class RayOriginCheck:
    """Tests come in rounds: one whenever the lidar is clearly faster than in the last, and one now and then."""

    def __init__(self, config: Config) -> None:
        self.offset: Array | None = None  # where the rays start, if the verdict is that they are displaced
        self._enabled, self._tested_speed, self._pause = config.check_doppler, 0.0, 0
        self._begin_round()

    def _begin_round(self) -> None:
        self._evidence, self._tests = Evidence(_HYPOTHESES), 0
        self._offsets: list[Array] = []

    def update(self, returns: Array, ego: EgoVelocity) -> None:
        """From rows x, y, z, time, Doppler and range. The faster the lidar, the more a test shows."""
        speed, self._pause = ego.level_speed, self._pause - 1
        if not self._enabled or speed < _LEAST_SPEED or (self._pause > 0 and speed < _FASTER * self._tested_speed):
            return
        if ego.in_queue:
            return  # near traffic that creeps looks the same
        if self.offset is not None and speed < self._tested_speed:
            return  # slower, an offset may hide in the noise
        chosen = spread_indices(returns.shape[1], _SAMPLED_POINTS)
        found = find_ray_offset(Samples(returns.take(chosen, axis=1).astype(float)), ego.velocity)
        if found is not None:
            if self._offsets and not _agree(self._offsets[-1], found):
                self._evidence, self._offsets = Evidence(_HYPOTHESES), []  # that evidence was for another offset
            self._offsets.append(found)
        self._tests += 1
        if decided := self._evidence.add({_AT_ORIGIN: _NOT_FOUND} if found is None else {_DISPLACED: _FOUND}):
            self.offset = np.median(self._offsets, axis=0) if decided == _DISPLACED else None
        if decided or self._tests == _MOST_TESTS:
            self._pause, self._tested_speed = _PAUSE, speed
            self._begin_round()


def _agree(one: Array, other: Array) -> bool:
    # A flat road cannot tell a lidar above it from one mirrored below, so the height counts for less.
    return bool(np.linalg.norm((one - other) * (1.0, 1.0, 0.3)) < _AGREEMENT * np.linalg.norm(one))


def find_ray_offset(points: Samples, velocity: Array) -> Array | None:
    """The lidar's place, if Doppler clearly shows it to be elsewhere. `velocity` is a guess."""
    state, limit = np.concatenate([velocity, np.zeros(6)]), _LARGEST_ERROR * math.hypot(*velocity)
    with np.errstate(invalid="ignore"):
        points = points.take(np.flatnonzero(np.abs(_linearized(points.rows, state)[_ERROR]) < limit + _LEAST_ERROR))
    if len(points) < _FEWEST_POINTS:
        return None
    guess, state[2] = state.copy(), 0.0  # seen from an origin on the road, Doppler mimics any climb
    state, elsewhere = _fitted(points, state, 9, limit, _STEPS)
    if math.hypot(*state[6:]) <= _LEAST_OFFSET:
        return None
    # Far points give the level velocity wherever the rays start, and a vehicle does not climb in its own frame.
    changes = math.dist(state[:2], velocity[:2]), abs(state[2]) - abs(velocity[2])
    if max(changes) > _LARGEST_CHANGE * math.hypot(*velocity):
        return None
    at_origin, scale = _fitted(points, guess, 6, limit, _STEPS_WITHOUT_OFFSET)[1], _robust_scale(elsewhere)
    gain = np.mean(np.log((scale**2 + at_origin**2) / (scale**2 + elsewhere**2)))
    return state[6:] if gain > _LEAST_GAIN else None


def _fitted(points: Samples, state: Array, free: int, widest: float, steps: int) -> tuple[Array, Array]:
    """Gauss-Newton on the first `free` of velocity, acceleration and offset. Gives them and the errors.

    The robust cost starts wide, or the few near points that show the offset would pass for outliers.
    """
    state, prior = state.copy(), _PRIOR_DEVIATIONS[:free] ** -2.0
    rows = _linearized(points.rows, state)
    for step in range(steps):
        noise = _robust_scale(rows[_ERROR])
        scale = noise * max(0.25 * widest / noise, 1.0) ** max(1.0 - step / (steps - 2), 0.0)
        weights = (scale / noise) ** 2 / (scale**2 + rows[_ERROR] ** 2)
        state[:free] += fit_motion(rows, weights, prior, -state)[0]
        rows = _linearized(points.rows, state)
    return state, rows[_ERROR]


@kernel
def _linearized(points: Array, state: Array) -> Array:
    """The Jacobian (9, N) of the Doppler's errors, and then those."""
    rows, middle = np.empty((_ERROR + 1, points.shape[1])), 0.0
    for n in range(points.shape[1]):
        middle += points[TIME, n] / points.shape[1]
    for n in range(points.shape[1]):
        x, y, z, time = (
            points[0, n] - state[6],
            points[1, n] - state[7],
            points[2, n] - state[8],
            points[TIME, n] - middle,
        )
        scale, along = 1.0 / (math.sqrt(x * x + y * y + z * z) + 1e-6), 0.0
        for i, ray in enumerate((x, y, z)):
            rows[i, n], rows[3 + i, n] = ray * scale, ray * scale * time
            along += ray * scale * (state[i] + state[3 + i] * time)
        for i in range(3):
            rows[6 + i, n] = (along * rows[i, n] - state[i] - state[3 + i] * time) * scale
        rows[_ERROR, n] = points[DOPPLER, n] + along
    return rows


def _robust_scale(errors: Array) -> float:
    sizes = np.abs(errors)
    sizes.partition(len(sizes) // 2)
    return _CAUCHY_SCALE * max(sizes.item(len(sizes) // 2), _LEAST_ERROR)
