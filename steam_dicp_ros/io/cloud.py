"""An undecoded point cloud: what a PointCloud2 and a data set's file have in common."""

import struct
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import Scan, check_point_count

DATATYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_CDR_HEADER = 4  # bytes, of which the second gives the byte order
_CODES = {kind: code for code, kind in DATATYPES.items()}


class Field(NamedTuple):
    name: str
    offset: int
    datatype: int
    elements: int = 1  # only the first is read


@dataclass(frozen=True, eq=False)
class Cloud:
    stamp_ns: int
    frame_id: str
    fields: tuple[Field, ...]
    width: int
    height: int
    point_step: int
    row_step: int
    is_bigendian: bool
    data: Any  # a buffer
    arrival_ns: int | None = None  # when it was received or recorded
    sensor: str = ""  # its lidar's name, where there are several

    @classmethod
    def from_message(cls, message: Any, arrival_ns: int | None = None) -> "Cloud":
        """From a PointCloud2 of rclpy or of a bag. The data is not copied."""
        return cls(
            message.header.stamp.sec * 10**9 + message.header.stamp.nanosec,
            message.header.frame_id.lstrip("/"),
            tuple(Field(field.name, field.offset, field.datatype) for field in message.fields),
            message.width,
            message.height,
            message.point_step,
            message.row_step,
            bool(message.is_bigendian),
            message.data,
            arrival_ns,
        )

    @classmethod
    def from_cdr(cls, message: bytes, arrival_ns: int | None = None) -> "Cloud":
        """From a serialised PointCloud2. The data is not copied, which spares milliseconds."""
        order, position = "<" if message[1:2] == b"\x01" else ">", _CDR_HEADER

        def take(code: str) -> Any:
            nonlocal position
            size = struct.calcsize(code)
            position += -position % size + size  # each value is aligned to its size
            return struct.unpack_from(order + code, message, position - size)[0]

        def sequence() -> memoryview:
            nonlocal position
            length = take("I")
            position += length
            return memoryview(message)[position - length : position]

        def text() -> str:
            return bytes(sequence()).rstrip(b"\0").decode(errors="replace")

        try:
            stamp_ns, frame_id, height, width = take("i") * 10**9 + take("I"), text().lstrip("/"), take("I"), take("I")
            fields = tuple(Field(text(), take("I"), take("B"), take("I")) for _ in range(take("I")))
            is_bigendian, point_step, row_step = bool(take("B")), take("I"), take("I")
            return cls(
                stamp_ns, frame_id, fields, width, height, point_step, row_step, is_bigendian, sequence(), arrival_ns
            )
        except struct.error:
            raise ScanError("the message is not a valid PointCloud2: it is cut off") from None

    @classmethod
    def from_records(cls, stamp_ns: int, frame_id: str, records: Array) -> "Cloud":
        """From a little-endian structured array."""
        layout, step = dict(records.dtype.fields or ()), records.dtype.itemsize
        fields = tuple(Field(name, spec[1], _CODES[spec[0].str[1:]]) for name, spec in layout.items())
        return cls(
            stamp_ns, frame_id, fields, len(records), 1, step, step * len(records), False, records.view(np.uint8)
        )

    @property
    def field_names(self) -> list[str]:
        return [field.name for field in self.fields]

    def require_points(self) -> "Cloud":
        if self.width * self.height == 0:
            raise ScanError("the cloud is empty")
        return self

    def require_frame(self, frame_id: str | None) -> "Cloud":
        """That of the clouds before it, if there were any."""
        if frame_id is not None and self.frame_id != frame_id:
            raise ScanError(
                f"the cloud's frame is {self.frame_id!r}, not {frame_id!r} as before. If two lidars share the topic, "
                "give each its own; if the frame was renamed, start again or call ~/reset"
            )
        return self

    def require_ros_stamp(self) -> "Cloud":
        if not is_ros_time(self.stamp_ns):
            raise ScanError(f"the stamp {self.stamp_ns * 1e-9:.3f} s is outside the range of ROS time")
        return self

    def column(self, name: str) -> Array:
        """One field of every point, as a view if the rows have no padding."""
        return self.grid(name).reshape(-1)

    def offsets_of(self, names: list[str]) -> Array | None:
        """Those of fields of four bytes, if each lies within a point."""
        offsets = np.array([self.fields[self.field_names.index(name)].offset for name in names])
        return offsets if ((offsets >= 0) & (offsets <= self.point_step - 4)).all() else None

    def table(self) -> Array | None:
        """The points as rows of bytes, if packed and little-endian. `grid` tells whether they are all there."""
        packed = self.height == 1 or self.row_step == self.width * self.point_step
        if not packed or self.is_bigendian:
            return None
        # Read-only whatever the buffer is, since the kernel is compiled for one kind of array.
        return np.ndarray((self.height * self.width, self.point_step), "u1", memoryview(self.data).toreadonly())

    def kind_of(self, name: str) -> str:
        """As NumPy writes it, such as f4. Empty if it is unknown."""
        return DATATYPES.get(self.fields[self.field_names.index(name)].datatype, "")

    def grid(self, name: str) -> Array:
        """A view of one field, (height, width)."""
        field = next(one for one in self.fields if one.name == name)
        if field.datatype not in DATATYPES:
            raise ScanError(f"the field {name!r} has the unknown datatype {field.datatype}")
        dtype = np.dtype((">" if self.is_bigendian else "<") + DATATYPES[field.datatype])
        if not 0 <= field.offset <= self.point_step - dtype.itemsize:
            raise ScanError(f"the field {name!r} at offset {field.offset} does not fit in point_step {self.point_step}")
        check_point_count(self.width * self.height)

        packed = self.width * self.point_step
        row_step = self.row_step if self.height > 1 and self.row_step else packed
        if row_step < packed:
            raise ScanError(f"row_step {row_step} is less than width {self.width} x point_step {self.point_step}")
        needed, present = (self.height - 1) * row_step + packed, memoryview(self.data).nbytes
        if present < needed:
            raise ScanError(f"the buffer is shorter than its header says: {present} bytes of {needed}")
        if self.width * self.height == 0:
            return np.empty((0, 0), dtype)
        return np.ndarray((self.height, self.width), dtype, self.data, field.offset, (row_step, self.point_step))


def is_ros_time(stamp_ns: int) -> bool:
    return 0 <= stamp_ns < (2**31 - 2) * 10**9


def point_records(points: Array, **more: Array) -> Array:
    """Points (N, 3) as float32 x, y, z, followed by further fields."""
    kinds = [(axis, "<f4") for axis in "xyz"] + [(name, values.dtype.str) for name, values in more.items()]
    records = np.empty(len(points), kinds)
    for (name, _), values in zip(kinds, [*points.T, *more.values()], strict=True):
        records[name] = values
    return records


def aeva_cloud(scan: Scan, frame_id: str) -> Cloud:
    """A scan with the field names of the Aeva driver. What the scan lacks is left out, never faked."""
    more = {}
    if scan.doppler is not None:
        more["velocity"] = scan.doppler
    if scan.time_offsets is not None:
        more["time_offset_ns"] = 1000 * np.rint(scan.time_offsets * 1e6).astype("<i4")
    return replace(Cloud.from_records(scan.stamp_ns, frame_id, point_records(scan.points, **more)), sensor=scan.sensor)
