"""Log lines for changes of health, shared by the node and the offline run."""

from logging import WARNING

from steam_dicp_ros.estimate import DopplerState, Health, TrackingState
from steam_dicp_ros.runtime.notices import Notices, log

_QUIET_SCANS = 50  # a state that flickers is logged no more often
_UNVERIFIED_SCANS = 100  # of driving, in which a test would usually have been possible
UNTESTED_DOPPLER = (
    "the scene is too bare to test Doppler against geometry. If the path runs backwards, change doppler_sign; if it "
    "stands still, the Doppler is ego-compensated."
)


class HealthLog:
    def __init__(self, checking_doppler: bool) -> None:
        self._notices, self._checking = Notices(), checking_doppler
        self._scans = self._unverified = 0
        self._rejection: DopplerState | None = None
        self._logged: dict[TrackingState, int] = {}

    def note(self, health: Health) -> None:
        self._scans += 1
        if health.restarted:
            log.warning("time jumped back, as in a looped bag: restarting at the origin")
        if health.doppler.is_rejection and health.doppler is not self._rejection:
            self._rejection = health.doppler
            log.warning(health.message)
        elif health.doppler is DopplerState.VERIFIED and self._rejection is not None:
            log.warning(f"Doppler is no longer {self._rejection.value}: geometry agrees with it, so it is used again")
            self._rejection = None
        if health.state.is_fault and self._scans - self._logged.get(health.state, -_QUIET_SCANS) >= _QUIET_SCANS:
            self._logged[health.state] = self._scans
            log.warning(f"{health.state.value}: {health.message}")
        parked = health.standstill and len(health.unconstrained) == 0  # in a tunnel, a standstill may be feigned
        self._unverified += self._checking and health.doppler is DopplerState.UNVERIFIED and not parked
        if self._unverified == _UNVERIFIED_SCANS:
            self._notices.once(WARNING, UNTESTED_DOPPLER)
