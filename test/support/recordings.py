"""Scans written in each data set layout and kind of bag, independently of the readers."""

import json
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.bag import POINT_CLOUD, typestore
from steam_dicp_ros.io.bags.writer import cloud_message
from support.clouds import nanoseconds


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def _floats(scan, *columns):
    return (
        np.column_stack([scan.points, *(np.broadcast_to(one, len(scan.points)) for one in columns)])
        .astype("<f4")
        .tobytes()
    )


def _lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def _seconds(stamp_ns):
    return f"{stamp_ns // 10**9}.{stamp_ns % 10**9:09}"


def _tum(stamps, poses):
    return _lines(
        [t, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()] for t, pose in zip(stamps, poses, strict=True)
    )


def _matrices(poses):
    return _lines(pose[:3].ravel() for pose in poses)


def _middles(scans):
    return [scan.stamp_ns + round(sum(scan.time_span()) * 0.5e9) for scan in scans]


def write_aeva(folder, scans, drive):
    for index, scan in enumerate(scans):
        save(folder / f"frames/{index}.bin", _floats(scan, scan.doppler, scan.time_offsets))
    save(folder / "timestamps.txt", _lines([_seconds(scan.stamp_ns)] for scan in scans))
    save(folder / "aeva_poses.txt", _matrices(drive.poses(_middles(scans))))


def _boreas_truth(folder, stamps, drive):
    rows = ["GPSTime,easting,northing,altitude,vel_east,vel_north,vel_up,roll,pitch,heading,angvel_z,angvel_y,angvel_x"]
    for stamp, pose in zip(stamps, drive.poses(stamps), strict=True):
        angles = -Rotation.from_matrix(pose[:3, :3]).as_euler("XYZ")
        rows.append(",".join(map(str, [stamp // 1000, *(pose[:3, 3] + [6e5, 4.8e6, 150]), 0, 0, 0, *angles, 0, 0, 0])))
    save(folder / "applanix/aeva_poses.csv", "\n".join(rows))


def write_boreas(folder, scans, drive, beam=True, beam_first=False):
    stamps = [scan.stamp_ns + 48_000_000 for scan in scans]
    for stamp, scan in zip(stamps, scans, strict=True):
        beams = [np.arange(len(scan.points)) % 4] if beam else []
        last = [scan.time_offsets - 0.048, *beams][:: -1 if beam_first else 1]
        save(folder / f"aeva/{stamp // 1000}.bin", _floats(scan, -40.0, scan.doppler, *last))
    _boreas_truth(folder, stamps, drive)


def write_boreas_rt(folder, scans, drive):
    for scan in scans:
        save(
            folder / f"aeva/{scan.stamp_ns // 1000}.bin",
            _floats(scan, scan.doppler, -40.0, 30.0, 12.0, nanoseconds(scan), 0, 0),
        )
    _boreas_truth(folder, [scan.stamp_ns for scan in scans], drive)


def write_helipr(folder, scans, drive, earlier_ns=0):
    for scan in scans:
        records = np.zeros(len(scan.points), "(3,)<f4,<f4,<f4,<i4,u1" + ("" if earlier_ns else ",<f4"))
        records["f0"], records["f2"], records["f3"] = scan.points, scan.doppler, nanoseconds(scan)
        save(folder / f"LiDAR/Aeva/{scan.stamp_ns - earlier_ns}.bin", records.tobytes())
    stamps = np.array([scan.stamp_ns for scan in scans])
    save(folder / "LiDAR_GT/Aeva_gt.txt", _tum(stamps - earlier_ns, drive.poses(stamps)))


def _fields(scan):
    records = np.zeros(len(scan.points), [(name, "<f4") for name in ("x", "y", "z", "velocity")] + [("t", "<u4")])
    records["x"], records["y"], records["z"] = scan.points.T
    records["velocity"], records["t"] = scan.doppler, nanoseconds(scan)
    return records


def _text(records):
    return "".join(f"{x:.9g} {y:.9g} {z:.9g} {v:.9g} {t}\n" for x, y, z, v, t in records.tolist()).encode()


def pcd_file(scan, encoding="binary"):
    records = _fields(scan)
    head = "# .PCD v0.7\nVERSION 0.7\nFIELDS x y z velocity t\nSIZE 4 4 4 4 4\nTYPE F F F F U\nCOUNT 1 1 1 1 1\n"
    head += f"WIDTH {len(records)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(records)}\nDATA {encoding}\n"
    if encoding != "binary_compressed":
        return head.encode() + (_text(records) if encoding == "ascii" else records.tobytes())
    plain = b"".join(records[name].tobytes() for name in records.dtype.names)
    runs = [plain[at : at + 32] for at in range(0, len(plain), 32)]  # LZF of literal runs alone
    packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
    return head.encode() + np.array([len(packed), len(plain)], "<u4").tobytes() + packed


def ply_file(scan, encoding="binary_little_endian"):
    records = _fields(scan)
    head = f"ply\nformat {encoding} 1.0\ncomment a scan\nelement vertex {len(records)}\n"
    head += "".join(f"property float {name}\n" for name in records.dtype.names[:4]) + "property uint t\nend_header\n"
    order = ">" if "big" in encoding else "<"
    return head.encode() + (
        _text(records) if encoding == "ascii" else records.astype(records.dtype.newbyteorder(order)).tobytes()
    )


def _write_loose(folder, scans, drive, suffix, encode):
    for scan in scans:
        save(folder / f"{_seconds(scan.stamp_ns)}.{suffix}", encode(scan))
    stamps = np.arange(scans[0].stamp_ns, scans[-1].stamp_ns + 2 * 10**8, 10**7)
    save(folder / "groundtruth.tum", _tum(map(_seconds, stamps), drive.poses(stamps)))


def write_pcd(folder, scans, drive):
    _write_loose(folder, scans, drive, "pcd", pcd_file)


def write_ply(folder, scans, drive):
    _write_loose(folder, scans, drive, "ply", ply_file)


VEHICLE_LIDAR = np.eye(4)
VEHICLE_LIDAR[:3] = np.column_stack([Rotation.from_euler("z", 0.2).as_matrix(), [1.42, 0.24, 1.37]])


def _pose_fields(pose, rotation_key="rotation"):
    quaternion = Rotation.from_matrix(pose[:3, :3]).as_quat()
    return {
        "translation": dict(zip("xyz", pose[:3, 3], strict=True)),
        rotation_key: dict(zip("xyzw", quaternion, strict=True)),
    }


def write_doppler_icp(folder, scans, drive):
    for index, scan in enumerate(scans):
        save(folder / f"point_clouds/{index + 1:05}.bin", _floats(scan, scan.doppler))
    vehicle = drive.poses(_middles(scans)) @ np.linalg.inv(VEHICLE_LIDAR)
    save(folder / "ref_poses.txt", _tum(map(_seconds, _middles(scans)), vehicle))
    save(folder / "calibration.json", json.dumps({"T_V_to_S": _pose_fields(VEHICLE_LIDAR, "quaternion")}))


def write_aevascenes(folder, scans, drive, raw=True, rear=False):
    """The `rear` lidar is at the same place, turned by that angle, and sees the same points."""
    kind, key = ("raw", "point_cloud_raw_path") if raw else ("compensated", "point_cloud_path")
    (folder / f"pointcloud_{kind}").mkdir(parents=True)
    frames, lidars = [], ({"rear_wide_lidar": 3.0} if rear else {}) | {"front_wide_lidar": 0.0}
    for scan, pose in zip(scans, drive.poses([scan.stamp_ns for scan in scans]), strict=True):
        paths = {lidar: f"pointcloud_{kind}/{lidar}_{scan.stamp_ns}.npz" for lidar in lidars}
        for lidar, yaw in lidars.items():
            np.savez(
                folder / paths[lidar],
                xyz=scan.points @ pose_from_mount((0, 0, 0, 0, 0, yaw))[:3, :3],
                velocity=scan.doppler[:, None],
                time_offset_ns=nanoseconds(scan).astype("u4")[:, None],
                semantic_labels=np.array([["road"]], object),
            )
        clouds = {lidar: {key: path} for lidar, path in paths.items()}
        ego_pose = _pose_fields(pose @ np.linalg.inv(VEHICLE_LIDAR))
        frames.append({"timestamp_ns": scan.stamp_ns, "ego_pose": ego_pose, "point_cloud": clouds})
    metadata = {
        "vehicle_to_lidar_extrinsics": {
            name: _pose_fields(VEHICLE_LIDAR @ pose_from_mount((0, 0, 0, 0, 0, yaw))) for name, yaw in lidars.items()
        }
    }
    save(folder / "sequence.json", json.dumps({"metadata": metadata, "frames": frames}))


CAMERA_LIDAR = np.array(  # KITTI's, for sequence 04
    [
        [-0.0018577, -0.9999660, -0.0080400, -0.0047840],
        [-0.0064815, 0.0080519, -0.9999466, -0.0733743],
        [0.9999773, -0.0018055, -0.0064962, -0.3339968],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
INS_LIDAR = np.array([[1.0, 0, 0, 0.8], [0, 1, 0, -0.3], [0, 0, 1, 0.8], [0, 0, 0, 1]])


def write_kitti(folder, scans, drive):
    for index, scan in enumerate(scans):
        save(folder / f"velodyne/{index:06}.bin", _floats(scan, 0.5))
    save(folder / "times.txt", "".join(f"{0.1 * index:e}\n" for index in range(len(scans))))
    save(folder / "calib.txt", f"P0: {'0 ' * 12}\nTr: {_matrices([CAMERA_LIDAR])}")
    save(folder / "poses.txt", _matrices(CAMERA_LIDAR @ drive.poses(_middles(scans)) @ np.linalg.inv(CAMERA_LIDAR)))


def _kitti_scans_with_dates(folder, scans):
    for index, scan in enumerate(scans):
        save(folder / f"velodyne_points/data/{index:010}.bin", _floats(scan, 0.5))
    dates = (
        datetime.fromtimestamp(t // 10**9, timezone.utc).strftime("%Y-%m-%d %H:%M:%S") + f".{t % 10**9:09}\n"
        for t in _middles(scans)
    )
    save(folder / "velodyne_points/timestamps.txt", "".join(dates))


def write_kitti_raw(folder, scans, drive):
    _kitti_scans_with_dates(folder, scans)
    save(
        folder.parent / "calib_imu_to_velo.txt",
        "calib_time: 25-May-2012 16:47:16\nR: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8\n",
    )
    for index, pose in enumerate(drive.poses(_middles(scans)) @ np.linalg.inv(INS_LIDAR)):
        east, north = np.degrees(pose[:2, 3] / 6378137.0)
        angles = Rotation.from_matrix(pose[:3, :3]).as_euler("xyz")
        row = [49.0 + north, 8.4 + east / np.cos(np.radians(49.0)), 110.0 + pose[2, 3], *angles, *[0] * 24]
        save(folder / f"oxts/data/{index:010}.txt", _lines([row]))


def write_kitti_360(folder, scans, drive):
    _kitti_scans_with_dates(folder, scans)
    root, lidar_camera = folder.parent.parent, np.linalg.inv(CAMERA_LIDAR)
    save(root / "calibration/calib_cam_to_velo.txt", _matrices([lidar_camera]))
    save(root / "calibration/calib_cam_to_pose.txt", f"image_00: {_matrices([INS_LIDAR @ lidar_camera])}")
    poses = drive.poses(_middles(scans)) @ np.linalg.inv(INS_LIDAR)
    save(root / f"data_poses/{folder.name}/poses.txt", _lines([n, *poses[n, :3].ravel()] for n in range(1, len(scans))))


def write_kitti_ply(folder, scans, drive):
    """With the elevation error that the reader corrects."""
    for index, scan in enumerate(scans):
        axes = np.cross(scan.points, [0.0, 0.0, 1.0])
        turn = Rotation.from_rotvec(-np.radians(0.205) * axes / np.linalg.norm(axes, axis=1, keepdims=True))
        rows = np.column_stack([turn.apply(scan.points.astype(float)), 7.0 + 3.0 * scan.time_offsets]).astype("<f4")
        names = "".join(f"property float32 {name}\n" for name in ("x", "y", "z", "timestamp"))
        head = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(rows)}\n{names}end_header\n"
        save(folder / f"frames/frame_{index:04}.ply", head.encode() + rows.tobytes())
    save(folder / f"{folder.name}.txt", _matrices(drive.poses(_middles(scans)) @ np.linalg.inv(CAMERA_LIDAR)))


def write_ros2(path, topics, storage="mcap", compression=None, logged_from=10**9):
    """`topics` maps each name to its clouds. Bag time is far from header time."""
    store, writer = (
        typestore("cdr"),
        rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage.upper()]),
    )
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, clouds in topics.items():
            connection = writer.add_connection(topic, POINT_CLOUD, typestore=store)
            for index, cloud in enumerate(clouds):
                writer.write(connection, logged_from + index, store.serialize_cdr(cloud_message(cloud), POINT_CLOUD))
    return path


def write_topic(path, topic, kind, messages):
    """A ROS 2 bag of serialised messages, each with the time at which it was recorded."""
    with rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
        connection = writer.add_connection(topic, kind, typestore=typestore("cdr"))
        for recorded_ns, data in messages:
            writer.write(connection, recorded_ns, data)
    return path


def _ros1_bytes(cloud):
    store, message = typestore("ros1"), cloud_message(cloud)
    message.header = store.types["std_msgs/msg/Header"](0, message.header.stamp, cloud.frame_id)
    return bytes(store.serialize_ros1(message, POINT_CLOUD))


def write_ros1(path, clouds, compression=None):
    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    with writer:
        connection = writer.add_connection("/points", POINT_CLOUD, typestore=typestore("ros1"))
        for index, cloud in enumerate(clouds):
            writer.write(connection, 10**9 + index, _ros1_bytes(cloud))
    return path


def write_ros1_mcap(path, clouds):
    with Path(path).open("wb") as file:
        writer = McapWriter(file, chunk_size=1 << 16)
        writer.start("ros1")
        channel = writer.register_channel(
            "/points", "ros1", writer.register_schema("sensor_msgs/PointCloud2", "ros1msg", b"")
        )
        for index, cloud in enumerate(clouds):
            writer.add_message(channel, index, _ros1_bytes(cloud), index)
        writer.finish()
    return path
