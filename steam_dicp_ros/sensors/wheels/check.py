"""What is wrong with the wheels, by comparing their speed with the lidar's."""

import math
from collections import deque
from statistics import median

from steam_dicp_ros.estimate import WheelState
from steam_dicp_ros.sensors.evidence import Evidence

_TOLERANCE, _TOLERATED_SHARE = 0.15, 0.05  # m/s, and of the speed: what a worn tyre and a late bus may add
_EVIDENCE_RATE = 8.0  # the most in a second, so that a skid of two seconds is no verdict
_TELLING_SPEED, _RATIOS = 0.5, 7  # m/s, from which a scan's ratio counts; how many are kept
_LEAST_MISSCALE = 0.1
_FREE, _SLIPPING = 0.5, 0.9  # misfits, from 0 to 1: of the hypothesis that explains anything, and of a skid


class WheelCheck:
    def __init__(self) -> None:
        self.state, self.is_slipping = WheelState.UNVERIFIED, False
        self._ratios: deque[float] = deque(maxlen=_RATIOS)
        self._seen_at_change = 0.0  # the lidar's speed when the reading last changed
        self._size = Evidence((WheelState.VERIFIED, WheelState.MISSCALED, WheelState.STUCK, WheelState.INCONSISTENT))
        self._sign = Evidence((WheelState.VERIFIED, WheelState.UNSIGNED))  # apart, since only reversing tells of it

    @property
    def ratio(self) -> float:
        """Of the lidar's speed over the wheels', lately."""
        return median(self._ratios or [1.0])

    def compare(self, read: float, seen: float, is_constant: bool, seconds: float) -> None:
        """The wheels' speed as it is calibrated, and the lidar's, over that time."""
        tolerance, ratio = _TOLERANCE + _TOLERATED_SHARE * abs(seen), self.ratio

        def misfit(speed: float) -> float:
            return 1.0 - math.exp(-0.5 * min(((speed - seen) / tolerance) ** 2, 50.0))

        self._seen_at_change = self._seen_at_change if is_constant else seen
        self.is_slipping, weight = misfit(read) > _SLIPPING, -_EVIDENCE_RATE * min(seconds, 0.5)
        if max(abs(read), abs(seen)) < _TELLING_SPEED:
            return
        lacks_sign = seen < 0.0 < read and misfit(-read) < _FREE
        if lacks_sign or read < 0.0:
            self._sign.add({WheelState.VERIFIED if lacks_sign else WheelState.UNSIGNED: weight})
        if not lacks_sign:
            is_stuck = misfit(self._seen_at_change) > _FREE and self.is_slipping
            is_misscaled = abs(ratio - 1.0) > _LEAST_MISSCALE and not is_stuck
            misfits = {
                WheelState.VERIFIED: misfit(read),
                WheelState.MISSCALED: misfit(ratio * read) if is_misscaled else 1.0,
                WheelState.STUCK: 1.0 - is_stuck,
                WheelState.INCONSISTENT: _FREE,
            }
            self._size.add({state: weight * one for state, one in misfits.items()})
            self._ratios.extend([seen / read] if abs(read) > _TOLERANCE else [])
        if self._sign.verdict == WheelState.UNSIGNED:
            self.state = WheelState.UNSIGNED
        elif self._size.verdict or self.state is WheelState.UNSIGNED:
            self.state = WheelState(self._size.verdict or WheelState.UNVERIFIED)
