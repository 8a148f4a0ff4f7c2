"""The text files of a run. Lines are written as they come, so an interrupted run keeps them."""

from contextlib import ExitStack
from pathlib import Path

from steam_dicp_ros.core.runtime.whole_file import require_writable
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.io.pose_lines import kitti_line, stamped_line, tum_line
from steam_dicp_ros.io.result_names import RESULT_NAMES, SETTINGS, STREAMED
from steam_dicp_ros.io.text import format_stamp
from steam_dicp_ros.maps.saved_map import MAP_FILE
from steam_dicp_ros.tools.offline.companion import Standing
from steam_dicp_ros.tracking.output.stretch import Stretch

_HEALTH_HEADER = (
    "time,state,doppler,keypoints,inliers,iterations,unconstrained,doppler_noise,ms,imu,lidars,localization,map_fit,"
    "wheels,gnss\n"
)


def check_output(folder: Path, force: bool, is_map: bool = False) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output {folder} is a file, not a folder")
    require_writable(folder.absolute())
    if (folder / MAP_FILE).exists() and not is_map:
        raise InputError(f"{folder} holds a saved map, whose files a run would replace; give another --output")
    earlier = [name for name in (MAP_FILE, *RESULT_NAMES) if (folder / name).exists()]
    if earlier and not force:
        raise InputError(f"{folder} already holds results ({', '.join(earlier)}); use --force to replace them")


class ResultFiles(ExitStack):
    """Nothing is touched before the first estimate, so that unusable input costs no earlier result."""

    def __init__(self, folder: Path, smoothed_rate: float | None) -> None:
        super().__init__()
        self._folder, self._step_ns = folder, None if smoothed_rate is None else 1e9 / smoothed_rate
        self._opened = False
        self._origin_ns = self._written_ns = 0

    def add_estimate(self, estimate: Estimate, milliseconds: float, standing: Standing) -> None:
        if not self._opened:
            self._open()
        if self._origin_ns == 0 or estimate.health.restarted:
            self._origin_ns = self._written_ns = estimate.stamp_ns - 1
        self._tum.write(tum_line(estimate.stamp_ns, estimate.pose))
        self._kitti.write(kitti_line(estimate.pose))
        self._twists.write(stamped_line(estimate.stamp_ns, estimate.twist))
        health = estimate.health
        counts = f"{health.keypoints},{health.inliers},{health.iterations},{len(health.unconstrained)}"
        lidars = "|".join(lidar.state.value for lidar in health.lidars)
        localization = f"{standing.in_map},{standing.fit:.3f}" if standing.in_map else ","
        self._health.write(
            f"{format_stamp(estimate.stamp_ns)},{health.state.value},{health.doppler.value},{counts},"
            f"{health.doppler_noise:.4f},{milliseconds:.2f},{health.imu.value},{lidars},{localization},"
            f"{health.wheels.value},{standing.gnss}\n"
        )

    def add_stretch(self, stretch: Stretch) -> None:
        """A pose at its end, or at each tick of the rate, counted from the first pose."""
        stamps = [stretch.end_ns]
        if self._step_ns is not None:
            if stretch.end_ns < self._written_ns:  # the clock stepped back
                self._written_ns = stretch.start_ns
            first, last = ((stamp - self._origin_ns) // self._step_ns for stamp in (stretch.start_ns, stretch.end_ns))
            ticks = (self._origin_ns + 1 + round(tick * self._step_ns) for tick in range(int(first), int(last) + 2))
            stamps = [tick for tick in ticks if max(stretch.start_ns, self._written_ns + 1) <= tick <= stretch.end_ns]
        for stamp in stamps:
            self._smoothed.write(tum_line(stamp, stretch.state_at(stamp)[0]))
            self._written_ns = stamp

    def _open(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        for name in set(RESULT_NAMES) - set(SETTINGS):  # those stay until the run's end replaces them
            (self._folder / name).unlink(missing_ok=True)
        files = [self.enter_context((self._folder / name).open("w", buffering=1)) for name in STREAMED]
        self._tum, self._smoothed, self._kitti, self._twists, self._health = files
        self._health.write(_HEALTH_HEADER)
        self._opened = True
