"""What a recording holds, and whether its Doppler can be trusted."""

from itertools import islice

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.estimate import DopplerState, Estimate
from steam_dicp_ros.io.cloud import DATATYPES
from steam_dicp_ros.io.decoder import DOPPLER_NAMES, TIME_NAMES, find_field
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import Stream
from steam_dicp_ros.io.streams.wheels import WHEELS
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.startup.warmup import warm_up

_FEWEST_SCANS, _MOST_SCANS = 10, 300  # for the rate, and to wait for a verdict on Doppler
_VERDICTS = {
    DopplerState.VERIFIED: "raw: it agrees with the geometry",
    DopplerState.FLIPPED: "flipped: change the sign of doppler_sign",
    DopplerState.MISSCALED: "out of scale: `run` names the doppler_scale that fits",
    DopplerState.DISPLACED: "displaced: the cloud was moved out of the lidar's frame; `run` names the ray_origin",
    DopplerState.COMPENSATED: "compensated for the vehicle's motion, so of no use: record the raw topic",
}


def describe_recording(recording: Recording, config: Config) -> dict[str, str]:
    config = config.updated(
        {"use_doppler": True, "check_doppler": True, "level_with_gravity": False, "use_imu": False, "use_wheels": False}
    )
    reader, odometry = ScanReader(recording, config), Odometry(config)
    decoder, skips = reader.decoder, reader.skips
    first, stamps, sizes, span, estimate = None, [], [], (0.0, 0.0), None
    for _, cloud, scan, *_ in reader.read(islice(recording.clouds(), _MOST_SCANS)):
        if scan.doppler is not None:
            if estimate is None:
                warm_up(config)
            try:
                estimate = odometry.process(scan)
            except ScanError as error:
                skips.add(error)
                continue
        first, span = first or cloud, scan.time_span() if len(scan.points) else span
        stamps.append(scan.stamp_ns)
        sizes.append(len(scan.points))
        if len(stamps) >= _FEWEST_SCANS and (estimate is None or estimate.health.doppler in _VERDICTS):
            break
    if first is None:
        raise skips.nothing_usable(recording)

    period = float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0
    time = "none; scans are taken as instantaneous"
    if decoder.time_convention is not None:
        name = find_field(first, TIME_NAMES, config.time_field)
        time = (
            f"field {name!r}, {decoder.time_convention}; {1e3 * span[0]:.1f} to {1e3 * span[1]:.1f} ms from the stamp"
        )
    kinds = (np.dtype(DATATYPES[one.datatype]).name if one.datatype in DATATYPES else "unknown" for one in first.fields)
    facts = {
        "Format": recording.format,
        "Topics": "\n".join(recording.topics()),
        "Scans": "unknown" if recording.count is None else str(recording.count),
        "Frame": first.frame_id,
        "Rate": f"{1e9 / period:.2f} Hz" if period > 0.0 else "unknown",
        "Points": f"{np.mean(sizes):.0f} valid in a scan, {first.point_step} bytes each",
        "Fields": ", ".join(f"{one.name} ({kind})" for one, kind in zip(first.fields, kinds, strict=True)),
        "Time": time,
        "Doppler": _doppler(find_field(first, DOPPLER_NAMES, config.doppler_field), estimate, len(stamps)),
        "IMU": _stream(recording, IMU),
        "Wheels": _stream(recording, WHEELS),
        "GNSS": _stream(recording, GNSS),
        "Ground truth": _ground_truth(recording),
        "Damage": recording.damage,
    }
    return {name: text for name, text in facts.items() if text}


def _doppler(name: str | None, estimate: Estimate | None, scans: int) -> str:
    if name is None or estimate is None:
        return "none"
    undecided = f"undecided: the first {scans} scans show no motion, or too little structure to test it"
    verdict = _VERDICTS.get(estimate.health.doppler, undecided)
    return f"field {name!r}, noise {estimate.health.doppler_noise:.3f} m/s; {verdict}"


def _stream(recording: Recording, stream: Stream) -> str:
    try:
        messages = list(islice(recording.messages(stream), 100))
    except InputError as error:
        return f"unusable: {error}"
    period = float(np.median(np.diff([one.sample.stamp_ns for one in messages]))) if len(messages) > 1 else 0.0
    if period <= 0.0:
        return "none"
    parts = [f"{1e9 / period:.0f} Hz", *([f"in the frame {messages[0].frame_id!r}"] if messages[0].frame_id else [])]
    if stream is GNSS:
        fix = next((one.sample for one in messages if one.sample.is_usable), None)
        parts.append("no fix at first" if fix is None else f"first at {fix.latitude:.5f}, {fix.longitude:.5f}")
    return f"{', '.join(parts)}; set {stream.switch} to use it"


def _ground_truth(recording: Recording) -> str:
    try:
        truth = recording.ground_truth()
    except InputError as error:
        return f"unusable: {error}"
    return "none" if truth is None else f"{len(truth.trajectory.poses)} poses"
