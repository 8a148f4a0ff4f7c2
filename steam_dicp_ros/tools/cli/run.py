"""steam-dicp run."""

import json
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.estimate import DopplerState, TrackingState
from steam_dicp_ros.io.calibration_file import describe_calibration, describe_unobserved, write_calibration
from steam_dicp_ros.io.config_file import config_as_yaml
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.tools.cli.console import deferred_interrupt, print_facts, progress, selected_count
from steam_dicp_ros.tools.cli.inputs import config_of, recording_of
from steam_dicp_ros.tools.cli.main import INTERRUPTED, describe_failure
from steam_dicp_ros.tools.evaluation.metrics import describe
from steam_dicp_ros.tools.offline.maps import RunMap
from steam_dicp_ros.tools.offline.result_files import ResultFiles, check_output
from steam_dicp_ros.tools.offline.run import Run
from steam_dicp_ros.tools.report.page import describe_counts, render_report
from steam_dicp_ros.tracking.output.health_log import UNTESTED_DOPPLER
from steam_dicp_ros.tracking.output.stretch import Stretch

_TESTABLE_TRAVEL = 10.0  # m; a shorter run need not have tested its Doppler


def run(arguments: Namespace) -> int:
    config, folder = config_of(arguments), arguments.output
    check_output(folder, arguments.force)
    recording = recording_of(arguments)
    total = selected_count(recording, arguments.start, arguments.stop)
    job = Run(recording, with_recorded_mount(config, recording))
    run_map = RunMap(arguments.map and arguments.map_voxel, pose_from_mount(config.initial_pose)[:3, 3])

    with deferred_interrupt() as interrupted, ResultFiles(folder, arguments.smoothed_rate) as files:

        def settle(stretches: Iterable[Stretch]) -> None:
            for stretch in stretches:
                files.add_stretch(stretch)
                run_map.add(stretch)

        clouds = progress(recording.clouds(arguments.start, arguments.stop), total)
        try:
            for estimate in job.estimates(clouds, arguments.start, interrupted):
                settle(job.settled)
                files.add_estimate(estimate, job.history.milliseconds[-1])
            settle(job.odometry.window())
        except Exception as error:
            clouds.close()  # the progress bar must not write over the message
            job.stopped = describe_failure(error)
            with suppress(Exception):  # the first failure is the one to report
                settle(job.odometry.window())
            with suppress(Exception):
                _finish(job, run_map, arguments)
            raise
        _finish(job, run_map, arguments)
        if interrupted():
            return INTERRUPTED
    job.require_most_scans()
    return 0


def _finish(job: Run, run_map: RunMap, arguments: Namespace) -> None:
    if not job.history.stamps_ns:
        return
    folder, summary = arguments.output, job.summary(arguments.skip)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    (folder / "config.yaml").write_text(config_as_yaml(job.config))
    calibration = job.odometry.calibration()
    write_calibration(folder / "calibration.yaml", job.config, calibration)
    if (points := run_map.whole()) is not None:
        write_map(folder / f"map.{arguments.map}", points)
    pairs = None if job.comparison is None else job.comparison.pairs(arguments.skip)
    report = render_report(summary, job.history, pairs, run_map.preview())
    (folder / "report.html").write_text(report, encoding="utf-8", errors="replace")

    if job.comparison is not None and summary["metrics"] is None:
        log.warning("no metrics: fewer than two poses lie within the ground truth's time span")
    facts = {"Scans": f"{summary['frames']} used, {summary['skipped']} skipped"}
    facts |= {"States": describe_counts(summary["states"]), "Doppler": describe_counts(summary["doppler"])}
    facts |= {"IMU": describe_counts(summary["imu"])} if job.config.use_imu else {}
    facts |= {f"Lidar {name}": describe_counts(states) for name, states in summary["lidars"].items()}
    for sensor in calibration.sensors:
        facts[f"Correction {sensor.name}"] = describe_calibration(sensor)
        facts |= {f"Unobserved {sensor.name}": describe_unobserved(sensor)} if sensor.unobserved else {}
    facts |= {"Ended early": job.stopped} if job.stopped else {}
    facts |= {"Time per scan": f"{summary['mean_ms']:.1f} ms mean, {summary['p99_ms']:.1f} ms p99"}
    facts |= describe(summary["metrics"]) if summary["metrics"] else {}
    print_facts(facts | {"Report": str(folder / "report.html")})
    _warn_of_faults(job)


def _warn_of_faults(job: Run) -> None:
    """Last, so that they are not scrolled away."""
    states, doppler, seconds = job.history.states, job.history.doppler, job.history.seconds
    lost = [index for index, state in enumerate(states) if state == TrackingState.LOST.value]
    if lost:
        log.warning(
            f"the track was lost for {len(lost)} scan(s), first {seconds[lost[0]]:.1f} s after "
            "the start. From there on the path may be shifted or turned; health.csv has each scan's state."
        )
    travel = float(np.sum(np.multiply(job.history.speeds[1:], np.diff(seconds))))
    if job.config.check_doppler and set(doppler) == {DopplerState.UNVERIFIED.value} and travel > _TESTABLE_TRAVEL:
        log.warning(UNTESTED_DOPPLER)
