"""Naming the cause when units or range limits leave little of the scans."""

from logging import WARNING

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.sampling import spread_indices

_SAMPLED_RETURNS, _FEWEST_RETURNS = 300, 20  # enough for a median
_PAUSE = 100  # scans between looks while all is well
_MOST = 0.6  # of the returns: a range limit that drops more is a mistake
_OWN_BODY = 0.5  # m: nearer returns are the lidar's cover, which min_range is there to drop
_FARTHEST_MEDIAN = 120.0  # m: no lidar has half its returns further off
_FASTEST_MEDIAN = 150.0  # m/s: no vehicle sees half the world pass faster
_SCANS_WITHOUT_VELOCITY = 10  # in a row; fewer may be a truck that fills the view


class UnitCheck:
    def __init__(self, config: Config) -> None:
        self._config, self._notices = config, Notices()
        self._pause = self._without_velocity = 0

    def advice(self, scan: Scan, has_velocity: bool) -> str:
        """What is wrong and what cures it, or nothing. The first of each kind is logged."""
        failed = self._config.use_doppler and scan.doppler is not None and not has_velocity
        self._pause, self._without_velocity = self._pause - 1, self._without_velocity + 1 if failed else 0
        if self._pause > 0 and not failed:
            return ""
        chosen = spread_indices(len(scan.points), _SAMPLED_RETURNS)
        with np.errstate(all="ignore"):
            ranges = np.linalg.norm(scan.points[chosen].astype(float), axis=1)
            usable = np.isfinite(ranges) & (ranges > _OWN_BODY)
        if np.count_nonzero(usable) < _FEWEST_RETURNS:
            return ""
        advice = self._about_ranges(ranges[usable])
        if not advice and failed and scan.doppler is not None:
            advice = self._about_doppler(np.nan_to_num(scan.doppler[chosen][usable]))
        if advice:
            self._notices.once(WARNING, advice, " ".join(advice.split()[:3]))
        self._pause = 0 if advice else _PAUSE
        return advice

    def _about_ranges(self, ranges: Array) -> str:
        config, typical = self._config, float(np.median(ranges))
        if typical > _FARTHEST_MEDIAN and typical > min(config.max_range, 2.0 * _FARTHEST_MEDIAN):
            return (
                f"half the points are over {typical:.0f} m away. If they are in millimetres, set point_scale to "
                f"{0.001 * config.point_scale:g}, and for centimetres to {0.01 * config.point_scale:g}. If they are in "
                "a map's frame, use the cloud in the lidar's own."
            )
        for name, lost, cure in (
            ("min_range", ranges < config.min_range, "Lower it, or set it to 0 to follow the scene"),
            ("max_range", ranges > config.max_range, "Raise it, or set point_scale if the points are not in metres"),
        ):
            if lost.mean() > _MOST:
                return (
                    f"{name} ({getattr(config, name):g} m) drops {lost.mean():.0%} of the points: half of them lie "
                    f"within {typical:.1f} m. {cure}."
                )
        return ""

    def _about_doppler(self, doppler: Array) -> str:
        typical = float(np.median(np.abs(doppler)))
        if typical <= _FASTEST_MEDIAN and self._without_velocity < _SCANS_WITHOUT_VELOCITY:
            return ""
        return (
            f"Doppler fits no velocity, so it is not used: half its values are over {typical:.3g}. If its unit is not "
            "m/s, set doppler_scale, such as to 0.01 for cm/s. If the cloud was moved out of the lidar's frame, set "
            "ray_origin."
        )
