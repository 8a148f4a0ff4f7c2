import io
import json
import pickle
import shutil
import zipfile

import numpy as np
import pytest

from steam_dicp_ros import InputError, Localizer
from steam_dicp_ros.maps.saved_map import MAP_FILE, SavedMap, write_saved_map


def changed(source, folder, **members):
    """A copy with other bytes in some members. None leaves one out."""
    with zipfile.ZipFile(source / MAP_FILE) as old, zipfile.ZipFile(folder / MAP_FILE, "w") as new:
        for name in old.namelist():
            if (data := members.get(name.partition(".")[0], old.read(name))) is not None:
                new.writestr(name, data)
    return folder


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_numpy_alone_reads_it_as_the_manual_says(town_map):
    stored = np.load(town_map / MAP_FILE)
    assert json.loads(stored["header.json"]) == {"format": "steam_dicp_ros map", "version": 1}
    pose, points = stored["poses"][3], stored["points_3"] * stored["resolutions"][3]
    assert abs(np.percentile(pose[2, :3] @ points + pose[2, 3], 10) + 1.8) < 0.05
    assert len(stored["landmarks"]) == stored["landmark_counts"].sum()


def test_saving_what_was_opened_gives_the_same_file(town_map, tmp_path):
    write_saved_map(tmp_path, SavedMap(town_map).atlas)
    assert (tmp_path / MAP_FILE).read_bytes() == (town_map / MAP_FILE).read_bytes()


@pytest.mark.parametrize("seed", range(12))
def test_a_cut_or_a_flipped_byte_is_named_at_once(town_map, tmp_path, seed):
    data = bytearray((town_map / MAP_FILE).read_bytes())
    place = int(np.random.default_rng(seed).integers(len(data)))
    data[place] ^= 0x40
    (tmp_path / MAP_FILE).write_bytes(data[:place] if seed % 2 else data)
    with pytest.raises(InputError, match="is damaged"):
        Localizer(tmp_path)


@pytest.mark.parametrize(
    "members",
    [
        {"points_2": None},
        {"header": b"[]"},
        {"header": b'{"format": "other", "version": 1}'},
        {"poses": npy(np.zeros((3, 3)))},
        {"scales": npy(np.array(["a"]))},
        {"landmarks": npy(np.full((5, 3), np.nan))},
    ],
)
def test_wrong_members_are_damage(town_map, tmp_path, members):
    with pytest.raises(InputError, match="is damaged"):
        Localizer(changed(town_map, tmp_path, **members))


def test_a_newer_or_a_missing_map_says_so(town_map, tmp_path):
    with pytest.raises(InputError, match="there is no map at"):
        Localizer(tmp_path)
    with pytest.raises(InputError, match=r"format version 2.*update"):
        Localizer(changed(town_map, tmp_path, header=b'{"format": "steam_dicp_ros map", "version": 2}', poses=None))


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("pack", [pickle.dumps, lambda one: npy(np.array([one]))])
def test_it_runs_no_code(town_map, tmp_path, pack):
    with pytest.raises(InputError, match="is damaged"):
        Localizer(changed(town_map, tmp_path, poses=pack(Toucher(tmp_path / "touched"))))
    assert not (tmp_path / "touched").exists()


def test_an_open_map_outlives_its_file(town_map, tmp_path):
    opened = SavedMap(shutil.copytree(town_map, tmp_path / "map"))
    shutil.rmtree(tmp_path / "map")
    assert opened[5].steps.shape[1] > 1000
