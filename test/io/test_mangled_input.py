"""Seeded property tests: mangled input gives a result or a named error, and nothing else."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry, Scan, ScanError
from steam_dicp_ros.io.decoder import Decoder
from support import recordings
from support.clouds import aeva
from support.drives import STREETS, scans_of

SMALL = replace(STREETS, rays=2400)
SCANS = scans_of(SMALL, 4)
CLOUDS = [aeva(scan) for scan in SCANS]
EXTREMES = [0, 1, 2, 3, 7, 8, 24, 255, 2400, 65_536, 2**31 - 1, 2**32 - 1]


def mangled(rng, data):
    data, at = bytearray(data), int(rng.integers(min(len(data), rng.choice([60, 600, 6000, 10**9])) + 1))
    kind = rng.integers(6)
    if kind == 0:
        del data[at:]
    elif kind == 1:
        del data[at : at + rng.integers(1, 40)]
    elif kind == 2:
        data[at : at + 4] = int(rng.choice(EXTREMES)).to_bytes(4, "little")
    elif kind == 3:
        data[at:at] = rng.choice([b"-", b"e99", b"e999", b"nan", b",", b"\n", b"9" * 30, b"\0", b"\xff\xfe"])
    else:
        for index in rng.integers(max(len(data), 1), size=rng.choice([1, 20, 2000]) if data else 0):
            data[index] = rng.integers(256)
    return bytes(data)


def mangled_cloud(rng, cloud):
    kind = rng.integers(4)
    if kind == 0:
        return replace(cloud, **{rng.choice(["width", "height", "point_step", "row_step"]): int(rng.choice(EXTREMES))})
    if kind == 1:
        fields, index = list(cloud.fields), rng.integers(len(cloud.fields))
        changes = [{"offset": int(rng.choice(EXTREMES))}, {"datatype": int(rng.integers(12))}, {"name": "x"}]
        fields[index] = fields[index]._replace(**changes[rng.integers(3)])
        return replace(cloud, fields=tuple(fields))
    return replace(cloud, is_bigendian=True) if rng.random() < 0.1 else replace(cloud, data=mangled(rng, cloud.data))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_mangled_clouds_give_a_finite_estimate_or_a_scan_error(seed):
    rng, decoder, odometry, outcomes = np.random.default_rng(seed), Decoder(Config()), Odometry(), []
    for index in range(250):
        cloud = replace(CLOUDS[index % 4], stamp_ns=index * 10**8)
        for _ in range(rng.integers(3)):
            cloud = mangled_cloud(rng, cloud)
        try:
            outcomes.append(decoder.decode(cloud))
            estimate = odometry.process(outcomes[-1])
        except ScanError as error:
            outcomes.append(error)
            continue
        for values in (
            outcomes[-1].points,
            estimate.pose,
            estimate.twist,
            estimate.pose_covariance,
            estimate.twist_covariance,
        ):
            assert np.isfinite(values).all()
        assert len(odometry.moving_mask()) == len(outcomes[-1].points)
    assert {type(one) for one in outcomes} == {Scan, ScanError}


WRITERS = {
    name: (lambda folder, name=name: getattr(recordings, f"write_{name}")(folder, SCANS, SMALL))
    for name in (
        "aeva",
        "boreas",
        "boreas_rt",
        "helipr",
        "doppler_icp",
        "kitti",
        "kitti_raw",
        "kitti_360",
        "kitti_ply",
        "pcd",
        "ply",
    )
} | {
    "mcap": lambda folder: recordings.write_ros2(folder, {"/points": CLOUDS}),
    "sqlite": lambda folder: recordings.write_ros2(folder, {"/points": CLOUDS}, "sqlite3"),
    "zstd": lambda folder: recordings.write_ros2(folder, {"/points": CLOUDS}, "sqlite3", "file"),
    "ros1": lambda folder: folder.mkdir() or recordings.write_ros1(folder / "a.bag", CLOUDS),
    "ros1_mcap": lambda folder: folder.mkdir() or recordings.write_ros1_mcap(folder / "a.mcap", CLOUDS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_mangled_files_never_give_a_traceback(cli, tmp_path, name):
    folder = tmp_path / "data/scans/04"
    folder.parent.mkdir(parents=True)
    WRITERS[name](folder)
    rng, files = (
        np.random.default_rng(len(name)),
        sorted(path for path in (tmp_path / "data").rglob("*") if path.is_file()),
    )
    for attempt in range(24):
        path = files[rng.integers(len(files))]
        original = path.read_bytes()
        path.write_bytes(mangled(rng, original))
        words = [("run", folder, "-o", tmp_path / "out"), ("info", folder), ("convert", folder, tmp_path / "out")]
        code, output, errors = cli(*words[attempt % 4 % 3])
        assert (code == 0 and output) or (code == 1 and "error: " in errors)
        path.write_bytes(original)
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
