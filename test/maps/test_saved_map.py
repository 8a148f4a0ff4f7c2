import io
import json
import pickle
import shutil
import tracemalloc
import zipfile
from functools import partial

import numpy as np
import pytest

from steam_dicp_ros import InputError, Localizer
from steam_dicp_ros.io.map_file import write_map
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
    header = json.loads(stored["header.json"])
    assert header.pop("frame_id") and header == {"format": "steam_dicp_ros map", "version": 2}
    pose, points = stored["poses"][3], stored["points_3"] * stored["resolutions"][3]
    assert abs(np.percentile(pose[2, :3] @ points + pose[2, 3], 10) + 1.8) < 0.05
    assert len(stored["landmarks"]) == stored["landmark_counts"].sum()
    (first, second), is_loop = stored["edges"].T, stored["edge_kinds"] == 2
    np.testing.assert_allclose(stored["poses"][first] @ stored["edge_poses"], stored["poses"][second], atol=0.1)
    assert is_loop.any() and (second - first)[~is_loop].tolist() == [1] * (len(stored["poses"]) - 1)
    assert (np.linalg.eigvalsh(stored["edge_covariances"]) > 0.0).all()
    assert (np.diff(stored["stamps"].ravel()) > 0).all() and not stored["drives"].any() and not stored["ups"].any()


def test_saving_what_was_opened_gives_the_same_file(town_map, tmp_path):
    opened = SavedMap(town_map)
    write_saved_map(tmp_path, opened.atlas, opened.graph)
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
        {"edges": None},
        {"edges": npy(np.array([[0, 99]]))},
        {"edge_kinds": npy(np.array([7]))},
        {"ups": npy(np.zeros((2, 4)))},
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
    with pytest.raises(InputError, match=r"format version 3.*update"):
        Localizer(changed(town_map, tmp_path, header=b'{"format": "steam_dicp_ros map", "version": 3}', poses=None))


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


def stating(shape, kind):
    """A member that is all header."""
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("points_7", lambda one: one[:, :100]),
        ("points_7", lambda one: one.astype(np.float32)),
        ("points_7", lambda one: one.T),
        ("rays_7", lambda one: one[:2]),
        ("path_7", lambda one: one[:0]),
        ("path_7", lambda one: one * np.nan),
        ("overview", lambda one: one.astype(float)),
        ("poses", lambda one: 0.0 * one),
        ("levels", lambda one: one * [1.0, 1.0, -1.0, 1.0]),
        ("scales", lambda one: 1e-9 * one),
        ("resolutions", lambda one: 1e300 * one),
        ("landmarks", lambda one: 1e30 * one),
    ],
)
def test_an_array_that_was_cropped_or_retyped_is_refused_on_opening(town_map, tmp_path, name, change):
    with pytest.raises(InputError, match=f"is damaged: .*{name.partition('_')[2] or name}"):
        Localizer(changed(town_map, tmp_path, **{name: npy(change(np.load(town_map / MAP_FILE)[name]))}))


def test_a_map_that_numpy_saved_again_compressed_opens(town_map, tmp_path):
    stored = dict(np.load(town_map / MAP_FILE))
    header, stored["points_3"] = stored.pop("header.json"), np.asfortranarray(stored["points_3"])
    np.savez_compressed(tmp_path / MAP_FILE, **stored)
    with zipfile.ZipFile(tmp_path / MAP_FILE, "a") as archive:
        archive.writestr("header.json", header)
    np.testing.assert_array_equal(SavedMap(tmp_path)[3].steps, stored["points_3"])


def inflating_header(source, folder):
    path = changed(source, folder, header=None) / MAP_FILE
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive, archive.open("header.json", "w") as member:
        for _ in range(100):
            member.write(bytes(10**6))


def crowded_submap(source, folder):
    stored = dict(np.load(source / MAP_FILE))
    stored["landmark_counts"][-1] += 5000
    landmarks = np.vstack([stored["landmarks"], np.random.default_rng(0).uniform(-60.0, 60.0, (5000, 3))])
    changed(source, folder, landmark_counts=npy(stored["landmark_counts"]), landmarks=npy(landmarks))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (partial(changed, poses=stating((10**12, 4, 4), "<f8")), r"poses has the shape .* not \(1 to 50,000"),
        (partial(changed, points_2=stating((3, 10**12), "<i2")), "points_2 has the shape"),
        (partial(changed, points_2=stating((3, 4 * 10**6), "<i2")), "is damaged"),
        (inflating_header, "header.json has 100,000,000 bytes"),
        (crowded_submap, "landmark_counts has a value that is not from 0 to 200"),
    ],
)
def test_what_is_beyond_the_limits_is_refused_in_little_memory(town_map, tmp_path, spoil, cause):
    spoil(town_map, tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            Localizer(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "kind"), [("a.ply", "point cloud"), ("a.pcd", "point cloud"), ("a.tum", "not a saved")]
)
def test_another_file_is_called_what_it_is(tmp_path, name, kind):
    (tmp_path / "a.tum").write_text("0 0 0 0 0 0 0 1\n")
    for cloud in ("a.ply", "a.pcd"):
        write_map(tmp_path / cloud, np.zeros((5, 3)))
    with pytest.raises(InputError, match=kind) as raised:
        Localizer(tmp_path / name)
    assert "damaged" not in str(raised.value)
