import codecs

import numpy as np
import pytest

from steam_dicp_ros import InputError
from steam_dicp_ros.io.text import format_stamp, read_stamps
from steam_dicp_ros.io.trajectories import read_trajectory

TUM = "1660000000.123456789 1.5 -2 3e-1 0 0 0 1\n1660000000.2 2.5 -2 0.3 0 0 1 0\n"
HEADER = "time x y z qx qy qz qw\n"


@pytest.mark.parametrize(
    "data",
    [
        TUM.encode(),
        codecs.BOM_UTF8 + TUM.replace("\n", "\r\n").encode(),
        TUM.replace("\n", "\r").encode(),
        TUM.encode("utf-16"),
        b"qw,qx,qy,qz,note,t,x,y,z\n1,0,0,0,ok,1660000000.123456789,1.5,-2,.3\n0,0,0,1,ok,1660000000.2,2.5,-2,.3",
        f"# für\n\n{TUM.replace(chr(10), '  # a note' + chr(10) * 2)}".encode("cp1252"),
        (HEADER + TUM).replace(" ", ",").encode(),
        (HEADER + TUM).replace(" ", ", ").replace("\n", ",\n").encode(),
        ("My drive\n" + HEADER + TUM).replace(" ", "\t").encode(),
        (HEADER + TUM).replace(" ", ";").replace(".", ",").encode(),
        "".join('"' + '","'.join(line.split()) + '"\n' for line in TUM.splitlines()).encode(),
    ],
)
def test_poses_as_people_save_them(tmp_path, data):
    (tmp_path / "poses").write_bytes(data)
    trajectory = read_trajectory(tmp_path / "poses")
    assert trajectory.stamps_ns.tolist() == [1660000000_123456789, 1660000000_200000000]
    np.testing.assert_allclose(trajectory.poses[:, :3, 3], [[1.5, -2, 0.3], [2.5, -2, 0.3]])
    np.testing.assert_allclose(trajectory.poses[1, :3, :3], np.diag([-1, -1, 1]))


@pytest.mark.parametrize(
    ("line", "stamp_ns"),
    [
        ("1.036224e-01", 103_622_400),
        ("2011-09-26 13:02:25.964389445", 1317042145_964389445),
        ("1660000000123456", 1660000000_123456000),
        ("1660000000123456789", 1660000000_123456789),
    ],
)
def test_stamps_are_exact(tmp_path, line, stamp_ns):
    (tmp_path / "times").write_text(f"stamp\n{line}\n")
    assert read_stamps(tmp_path / "times") == [stamp_ns]


def test_stamps_are_written_exactly():
    assert [format_stamp(n) for n in (1660000000_000000001, 0, -500_000_000)] == [
        "1660000000.000000001",
        "0.000000000",
        "-0.500000000",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no numbers"),
        (TUM + "3 1 2", "line 3: 3 values, where the first line has 8"),
        (TUM.replace("2.5", "nan"), "line 2: 'nan' is not a finite number"),
        (TUM.replace("0 0 0 1", "0 0 0 0"), "line 1: .* not a unit quaternion"),
        (HEADER + TUM.replace("1660000000.123456789", "n/a"), "line 2: 'n/a' is not a finite number"),
        ("1 2 3\n", "has 3 columns"),
        ("1 " * 12, "not a 3 x 4 pose"),
        ("\0\0", "not a text file"),
    ],
)
def test_a_wrong_file_names_the_line(tmp_path, text, cause):
    (tmp_path / "poses").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "poses")
