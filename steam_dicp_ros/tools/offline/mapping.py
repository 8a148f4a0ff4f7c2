"""A run that closes its loops and saves its map."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.io.map_folder import write_geodetic, write_map_files, write_trajectories
from steam_dicp_ros.io.result_names import BEFORE_LOOPS
from steam_dicp_ros.maps.extension.extender import Extender, describe_extension
from steam_dicp_ros.maps.mapper import ClosedMap, Mapper
from steam_dicp_ros.maps.saved_map import overview_of
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from steam_dicp_ros.tools.offline.companion import Additions, Companion, Standing
from steam_dicp_ros.tools.offline.on_earth import gnss_additions
from steam_dicp_ros.tools.offline.run import Run
from steam_dicp_ros.tools.report.loop_charts import loop_charts
from steam_dicp_ros.tracking.output.stretch import Stretch


class Mapping(Companion):
    def __init__(self, job: Run, mapper: Mapper | Extender, cloud_format: str, voxel_size: float, skip: int) -> None:
        self._job, self._cloud, self._skip = job, (cloud_format, voxel_size), skip
        self._mapper, self._seconds = mapper, 0.0
        self._gnss_states: list[str] = []
        self._estimated: list[Array] = []  # the odometry's poses as they were reported,
        self._settled: list[Array] = []  # and as they were smoothed
        warm_up_maps()

    def add_fix(self, fix: GnssFix) -> None:
        self._mapper.add_fix(fix)

    def locate(self, estimate: Estimate) -> Standing:
        standing = Standing()
        if isinstance(self._mapper, Extender):
            standing = Standing(self._mapper.localizer.state.value, self._mapper.localizer.fit)
        if self._mapper.gnss is None:
            return standing
        self._gnss_states.append(self._mapper.gnss.state.value)
        return standing._replace(gnss=self._gnss_states[-1])

    def add_stretch(self, stretch: Stretch) -> None:
        began = time.perf_counter()
        self._mapper.add(scan := stretch.scan())
        self._settled.append(scan.pose)
        self._seconds += time.perf_counter() - began

    def add_estimate(self, estimate: Estimate) -> None:
        self._estimated.append(estimate.pose)

    def finish(self, folder: Path) -> Additions:
        began, job = time.perf_counter(), self._job
        closed = self._mapper.close_loops()
        self._seconds += time.perf_counter() - began
        poses, before = self._pose_of_every_scan(closed), None
        (folder / "trajectory.tum").rename(folder / BEFORE_LOOPS)
        write_trajectories(folder, job.history.stamps_ns, poses)
        write_map_files(folder, closed, *self._cloud)
        if job.comparison is not None:
            before = job.comparison.metrics(self._skip)
            job.comparison.move(poses @ np.linalg.inv(self._estimated))
        job.history.positions = list(poses[:, :3, 3])

        kept, submaps = sum(loop.is_kept for loop in closed.loops), len(closed.atlas.poses)
        summary: dict[str, Any] = {
            "submaps": submaps,
            "loops": kept,
            "refused_loops": len(closed.loops) - kept,
            "loose_pieces": closed.loose_pieces,
            "mean_ms": round(1e3 * self._seconds / len(poses), 3),
            "odometry_metrics": before,
        }
        facts = {"Map": f"{submaps} submaps; {kept} loops closed, {summary['refused_loops']} refused"}
        if isinstance(self._mapper, Extender) and (extension := closed.extension) is not None:
            summary["extension"] = {"map": str(self._mapper.localizer.map.path), **extension._asdict()}
            facts["Extension"] = describe_extension(extension)
        facts |= {"Without loops": f"{before['ate_m']:.3f} m after the best fit"} if before else {}
        for warning in closed.warnings:
            log.warning(warning)
        facts |= {"Warnings": " ".join(one[0].upper() + one[1:] for one in closed.warnings)} if closed.warnings else {}
        figures = loop_charts(self._odometry_in_map(closed), closed.poses[:, :3, 3], closed.loops)
        points = overview_of(closed.atlas) + closed.atlas.poses[0][:3, 3]
        additions = Additions({"mapping": summary}, facts, figures, (points, poses[:, :3, 3]))
        rows, fixes = closed.geodetic(job.history.stamps_ns, poses), closed.fixes
        if rows or job.config.use_gnss:
            write_geodetic(folder, rows)
        if (gnss := self._mapper.gnss) is None:
            return additions
        return additions.joined(gnss_additions(gnss, self._gnss_states, rows, fixes.positions, fixes.is_believed))

    def _odometry_in_map(self, closed: ClosedMap) -> Array:
        """Its positions from the map's first pose, which gravity may have tilted."""
        return (closed.poses[0] @ np.linalg.inv(self._settled[0]) @ np.array(self._settled))[:, :3, 3]

    def _pose_of_every_scan(self, closed: ClosedMap) -> Array:
        """One that never entered the odometry's window moves with the last one that did."""
        poses, index, correction = [], 0, closed.poses[0] @ np.linalg.inv(self._settled[0])
        for stamp_ns, pose in zip(self._job.history.stamps_ns, self._estimated, strict=True):
            if index < len(closed.stamps_ns) and closed.stamps_ns[index] == stamp_ns:
                pose, index = self._settled[index], index + 1
                correction = closed.poses[index - 1] @ np.linalg.inv(pose)
            poses.append(correction @ pose)
        return np.array(poses)
