"""Users' own folders of PCD or PLY files, named by number or by stamp."""

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.datasets.cloud_files import read_pcd, read_ply
from steam_dicp_ros.io.datasets.folder import Folder
from steam_dicp_ros.io.datasets.kitti import KittiPly


class PcdFolder(Folder):
    format, suffix = "pcd", "pcd"
    subfolders = (".", "pcd", "frames", "scans", "clouds")

    def _stamps(self) -> list[int]:
        names = "times.txt", "timestamps.txt"
        return self._listed_stamps(*names) if self._first_file(*names) else self._named_stamps()

    def _read(self, index: int) -> Array:
        return read_pcd(self.files[index])


class PlyFolder(PcdFolder):
    format, suffix = "ply", "ply"
    subfolders = (".", "ply", "frames", "scans", "clouds")

    def fits(self) -> bool:
        return not (self._scans.name == "frames" and KittiPly(self.path, self._scans).fits())

    def _read(self, index: int) -> Array:
        return read_ply(self.files[index])
