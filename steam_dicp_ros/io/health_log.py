"""Log lines for changes of health, shared by the node and the offline run."""

from logging import WARNING

from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.estimate import DopplerState, Health, ImuState, WheelState

_QUIET_SCANS = 50  # a state that flickers is logged no more often
_UNVERIFIED_SCANS = 100  # of driving, in which a test would usually have been possible
_GRACE = 3  # scans, in which a sensor's first samples may still be on their way
UNTESTED_DOPPLER = (
    "the scene is too bare to test Doppler against geometry. If the path runs backwards, change doppler_sign; if it "
    "stands still, the Doppler is ego-compensated."
)


class HealthLog:
    def __init__(self, checking_doppler: bool) -> None:
        self._notices, self._checking = Notices(), checking_doppler
        self._scans = self._unverified = 0
        self._rejection: DopplerState | None = None
        self._logged: dict[object, int] = {}
        self._left_out: set[str] = set()

    def note(self, health: Health) -> None:
        self._scans += 1
        if health.restarted:
            log.warning("time jumped back, as in a looped bag: restarting at the origin")
        for lidar in health.lidars:
            if lidar.message and self._is_due((lidar.name, lidar.state, lidar.doppler.is_rejection)):
                log.warning(lidar.message)
        if health.doppler.is_rejection and not health.lidars and health.doppler is not self._rejection:
            self._rejection = health.doppler
            self._logged[health.state] = self._scans  # the message has the cause of that state too
            log.warning(health.message)
        elif health.doppler is DopplerState.VERIFIED and self._rejection is not None:
            log.warning(f"Doppler is no longer {self._rejection.value}: geometry agrees with it, so it is used again")
            self._rejection = None
        if health.state.is_fault and self._is_due(health.state):
            log.warning(f"{health.state.value}: {health.message}")
        self._note_sensor("the IMU is", health.imu, health.message)
        self._note_sensor("the wheels are", health.wheels, health.message)
        parked = health.standstill and len(health.unconstrained) == 0  # in a tunnel, a standstill may be false
        self._unverified += self._checking and health.doppler is DopplerState.UNVERIFIED and not parked
        if self._unverified == _UNVERIFIED_SCANS:
            self._notices.once(WARNING, UNTESTED_DOPPLER)

    def _note_sensor(self, subject: str, state: ImuState | WheelState, message: str) -> None:
        if state.is_fault and self._scans > _GRACE and self._is_due((subject, state)):
            self._left_out.add(subject)
            log.warning(f"{message}. The lidar carries on without it.")
        elif state.is_used and subject in self._left_out:
            self._left_out.remove(subject)
            log.info(f"{subject} in use again")

    def _is_due(self, state: object) -> bool:
        due = self._scans - self._logged.get(state, -_QUIET_SCANS) >= _QUIET_SCANS
        if due:
            self._logged[state] = self._scans
        return due
