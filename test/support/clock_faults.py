"""Clouds whose clocks are wrong in the ways that users have reported, and the path that must come of them."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros import Config, Odometry, ScanError
from steam_dicp_ros.io.decoder import Decoder
from support.clouds import make_cloud, xyz

PERIOD_NS = 10**8


def timed_cloud(scan, stamp_ns=None, times=None):
    """With float64 times in seconds. It arrives on time, whatever its stamp."""
    times = scan.time_offsets if times is None else times
    columns = xyz(scan) | {"velocity": ("f4", scan.doppler), "time": ("f8", times)}
    return replace(make_cloud(scan.stamp_ns if stamp_ns is None else stamp_ns, columns), arrival_ns=scan.stamp_ns)


def shifted(scans, seconds):
    """`seconds` is added to each stamp."""
    return [timed_cloud(scan, scan.stamp_ns + round(late * 1e9)) for scan, late in zip(scans, seconds, strict=True)]


def stepped(scans, at, seconds):
    return shifted(scans, seconds * (np.arange(len(scans)) >= at))


def wild(scans, at, seconds):
    return shifted(scans, seconds * (np.arange(len(scans)) == at))


def arrival_delays(rng, count, deviation=0.009):
    return np.clip(rng.normal(0.0, deviation, count), -2.0 * deviation, 2.0 * deviation)


def counter_times(scan, index, start, wrap):
    return (start + 0.1 * index + scan.time_offsets.astype(float)) % wrap


def follow(clouds, **settings):
    """The estimate of each cloud that gave one, by the cloud's index."""
    config = Config(**settings)
    decoder, odometry, indices, estimates, refusals = Decoder(config), Odometry(config), [], {}, []
    for index, cloud in enumerate(clouds):
        try:
            frame = odometry.prepare(decoder.decode(cloud))
        except ScanError as error:
            refusals.append(str(error))
            continue
        odometry.update(frame)
        indices.append(index)
        refusals += [frame.abandoned] if frame.abandoned else []
        believed = indices[: -1 if frame.pending else None]
        estimates |= dict(zip(believed[::-1], [one for _, one in odometry.believed()[::-1]], strict=False))
    return dict(sorted(estimates.items())), refusals


def largest_error(drive, scans, poses):
    """Of poses by the index of their scan, against where that scan really ended."""
    truth = drive.poses([scans[index].stamp_ns + round(scans[index].time_span()[1] * 1e9) for index in poses])
    poses = np.array([getattr(one, "pose", one) for one in poses.values()])
    return np.linalg.norm((np.linalg.inv(poses[0]) @ poses - np.linalg.inv(truth[0]) @ truth)[:, :3, 3], axis=1).max()
