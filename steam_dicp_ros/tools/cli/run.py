"""steam-dicp run and map."""

import json
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.core.runtime.whole_file import replacing, replacing_together
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.estimate import DopplerState, TrackingState
from steam_dicp_ros.io.calibration_file import (
    describe_calibration,
    describe_pointing,
    describe_unobserved,
    describe_wheels,
    write_calibration,
)
from steam_dicp_ros.io.config_file import config_as_yaml, mapping_preset
from steam_dicp_ros.io.health_log import UNTESTED_DOPPLER
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.io.map_folder import folder_for_interrupted, require_apart
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.result_names import RESULT_NAMES
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.extension.extender import Extender
from steam_dicp_ros.maps.graph.pose_graph import require_gtsam
from steam_dicp_ros.maps.localization.localizer import Localizer
from steam_dicp_ros.maps.mapper import Mapper
from steam_dicp_ros.maps.saved_map import MAP_FILE
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from steam_dicp_ros.tools.cli.console import deferred_interrupt, print_facts, progress, selected_count
from steam_dicp_ros.tools.cli.inputs import config_of, recording_of
from steam_dicp_ros.tools.cli.main import INTERRUPTED, describe_failure
from steam_dicp_ros.tools.evaluation.metrics import describe
from steam_dicp_ros.tools.offline.companion import Companion
from steam_dicp_ros.tools.offline.localizing import Localizing
from steam_dicp_ros.tools.offline.mapping import Mapping
from steam_dicp_ros.tools.offline.maps import RunMap
from steam_dicp_ros.tools.offline.on_earth import OnEarth
from steam_dicp_ros.tools.offline.result_files import ResultFiles, check_output
from steam_dicp_ros.tools.offline.run import Run
from steam_dicp_ros.tools.report.page import describe_counts, render_report
from steam_dicp_ros.tracking.output.stretch import Stretch

_TESTABLE_TRAVEL = 10.0  # m; a shorter run need not have tested its Doppler


def run(arguments: Namespace) -> int:
    folder, companion = arguments.output, Companion()
    _check_guess(arguments, arguments.in_map, "--in-map")
    if arguments.truth_in_map and not arguments.in_map:
        raise InputError("--truth-in-map scores the poses in a map, so it needs --in-map")
    check_output(folder, arguments.force)
    if arguments.in_map:
        companion = Localizing(arguments.in_map, folder, not arguments.no_search_whole_map, arguments.truth_in_map)
        _give_guess(arguments, companion.localizer)
    job = _job_of(arguments)
    if job.config.use_gnss and isinstance(companion, Localizing):
        companion.use_gnss(job.config)
    elif job.config.use_gnss:
        warm_up_maps()
        companion = OnEarth(GnssLocalizer(job.config, keeps_fixes=True), folder)
    return _drive(job, companion, arguments, folder, arguments.map)


def make_map(arguments: Namespace) -> int:
    """An earlier map stays until the new one is complete."""
    folder = arguments.output
    _check_guess(arguments, arguments.extend, "--extend")
    if arguments.extend:
        require_apart(arguments.extend, folder)
    check_output(folder, arguments.force, is_map=True)
    require_gtsam()
    job = _job_of(arguments, mapping_preset())
    mapper: Mapper | Extender = Mapper(job.config)
    if arguments.extend:
        mapper = Extender(arguments.extend, not arguments.no_search_whole_map, job.config)
        _give_guess(arguments, mapper.localizer)
    mapping = Mapping(job, mapper, arguments.map or "ply", arguments.map_voxel, arguments.skip)
    with replacing_together(folder, RESULT_NAMES) as partial:
        code = _drive(job, mapping, arguments, partial, None)
        if code == INTERRUPTED and (folder / MAP_FILE).exists():
            kept = partial.rename(folder_for_interrupted(folder))
            partial.mkdir()
            log.warning(f"the earlier map is kept. What was mapped until now is in {kept}")
    return code


def _give_guess(arguments: Namespace, localizer: Localizer) -> None:
    if arguments.first_guess:
        x, y, yaw = arguments.first_guess
        localizer.guess(x, y, yaw, z=arguments.first_height)


def _check_guess(arguments: Namespace, saved: Path | None, flag: str) -> None:
    if arguments.first_guess and not saved:
        raise InputError(f"--first-guess is a pose in a map, so it needs {flag}")
    if arguments.first_height is not None and not arguments.first_guess:
        raise InputError("--first-height is the height of a guess, so it needs --first-guess")
    if arguments.no_search_whole_map and not arguments.first_guess:
        raise InputError("with --no-search-whole-map there is nowhere to look, unless you give --first-guess")


def _job_of(arguments: Namespace, base: Path | None = None) -> Run:
    config, recording = config_of(arguments, base), recording_of(arguments)
    selected_count(recording, arguments.start, arguments.stop)
    return Run(recording, with_recorded_mount(config, recording))


def _drive(job: Run, companion: Companion, arguments: Namespace, folder: Path, cloud_format: str | None) -> int:
    recording, job.on_fix = job.recording, companion.add_fix
    total = selected_count(recording, arguments.start, arguments.stop)
    run_map = RunMap(arguments.map_voxel if cloud_format else None, pose_from_mount(job.config.initial_pose)[:3, 3])

    with deferred_interrupt() as interrupted, ResultFiles(folder, arguments.smoothed_rate) as files:

        def settle(stretches: Iterable[Stretch]) -> None:
            for stretch in stretches:
                files.add_stretch(stretch)
                run_map.add(stretch)
                companion.add_stretch(stretch)

        clouds = progress(recording.clouds(arguments.start, arguments.stop), total)
        try:
            for estimate in job.estimates(clouds, arguments.start, interrupted):
                settle(job.settled)
                files.add_estimate(estimate, job.history.milliseconds[-1], companion.locate(estimate))
                companion.add_estimate(estimate)
            settle(job.odometry.window())
        except Exception as error:
            clouds.close()  # the progress bar must not write over the message
            job.stopped = describe_failure(error)
            with suppress(Exception):  # the first failure is the one to report
                settle(job.odometry.window())
            with suppress(Exception):
                if folder == arguments.output:  # a map is whole, or not written at all
                    _finish(job, run_map, companion, arguments, folder)
            raise
        files.close()
        _finish(job, run_map, companion, arguments, folder)
        if interrupted():
            return INTERRUPTED
    job.require_most_scans()
    return 0


def _finish(job: Run, run_map: RunMap, companion: Companion, arguments: Namespace, folder: Path) -> None:
    if not job.history.stamps_ns:
        return
    additions = companion.finish(folder)
    summary = job.summary(arguments.skip) | additions.summary
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    with replacing(folder / "config.yaml") as file:
        file.write(config_as_yaml(job.config).encode())
    calibration = job.odometry.calibration()
    write_calibration(folder / "calibration.yaml", job.config, calibration)
    if (points := run_map.whole()) is not None:
        write_map(folder / f"map.{arguments.map}", points)
    pairs = None if job.comparison is None else job.comparison.pairs(arguments.skip)
    from_above = additions.top_view or (run_map.preview(), np.array(job.history.positions))
    report = render_report(summary, job.history, pairs, from_above, additions.facts, additions.figures)
    (folder / "report.html").write_text(report, encoding="utf-8", errors="replace")

    if job.comparison is not None and summary["metrics"] is None:
        log.warning("no metrics: fewer than two poses lie within the ground truth's time span")
    facts = {"Scans": f"{summary['frames']} used, {summary['skipped']} skipped"}
    facts |= {"States": describe_counts(summary["states"]), "Doppler": describe_counts(summary["doppler"])}
    facts |= {"IMU": describe_counts(summary["imu"])} if job.config.use_imu else {}
    facts |= {"Wheels": describe_counts(summary["wheels"])} if job.config.use_wheels else {}
    facts |= {f"Lidar {name}": describe_counts(states) for name, states in summary["lidars"].items()}
    for sensor in calibration.sensors:
        facts[f"Correction {sensor.name}"] = describe_calibration(sensor)
        facts |= {f"Unobserved {sensor.name}": describe_unobserved(sensor)} if sensor.unobserved else {}
    facts |= {"Correction elevation": describe_pointing(calibration.pointing)} if calibration.pointing else {}
    facts |= {"Correction wheels": describe_wheels(calibration.wheels)} if calibration.wheels else {}
    facts |= {"Ended early": job.stopped} if job.stopped else {}
    facts |= {"Time per scan": f"{summary['mean_ms']:.1f} ms mean, {summary['p99_ms']:.1f} ms p99"}
    facts |= describe(summary["metrics"]) if summary["metrics"] else {}
    print_facts(facts | additions.facts | {"Report": str(arguments.output / "report.html")})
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
