import pickle
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import steam_dicp_ros
from steam_dicp_ros.core.runtime import jit
from steam_dicp_ros.startup import progress, warmup

ROOT = Path(__file__).parents[2]


def python(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT / "test")
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_help_loads_neither_numba_nor_numpy():
    code = "import sys\nfrom steam_dicp_ros.tools.cli.main import main\n"
    code += "try: main(['--help'])\nfinally: print(*sys.modules)"
    assert not {"numba", "numpy", "rclpy"} & set(python(code).split())


def test_the_node_needs_none_of_the_offline_libraries(ros):
    blocked = (
        "import sys\nsys.modules.update(dict.fromkeys(['rosbags', 'mcap', 'tqdm', 'zstandard', 'lz4', 'gtsam']))\n"
    )
    assert python(blocked + "from steam_dicp_ros.ros.node.node import SteamDicpNode\nprint('ok')") == "ok\n"


SIGNATURES = """
import sys
from numba.core.dispatcher import Dispatcher

def signatures():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("steam_dicp_ros")]
    kernels = {one for module in modules for one in vars(module).values() if isinstance(one, Dispatcher)}
    return {(one.__name__, str(signature)) for one in kernels for signature in one.signatures}
"""


def test_the_warm_up_covers_a_rig_that_calibrates_itself():
    code = """
from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.startup.warmup import warm_up
from support.drives import STREETS
from support.imu import TURNED, mounted, samples_of
from support.rigs import NAMES, mounts_of, rig_scans

config = Config(lidars=NAMES[:2], lidar_mounts=mounts_of(2, [0.1, 0, 0, 0.03, 0.03, 0.05]), use_imu=True)
scans, samples = rig_scans(70), mounted(samples_of(STREETS, 70), TURNED)
warm_up(config)
before, odometry = signatures(), Odometry(config)
for sample in samples:
    odometry.add_imu(sample)
for scan in scans:
    odometry.process(scan)
print(signatures() - before)
"""
    assert python(SIGNATURES + code) == "set()\n"


def test_the_warm_up_covers_the_wheels():
    code = """
from itertools import takewhile
from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.startup.warmup import warm_up
from steam_dicp_ros.tools.simulation.aids import wheel_samples
from support.drives import STREETS, scans_of

config, scans = Config(use_wheels=True), scans_of(STREETS, 20)
samples = list(takewhile(lambda one: one.stamp_ns < scans[-1].stamp_ns + 10**9, wheel_samples(STREETS)))
warm_up(config)
before, odometry = signatures(), Odometry(config)
for sample in samples:
    odometry.add_wheels(sample)
estimates = [odometry.process(scan) for scan in scans]
print(estimates[-1].health.wheels.is_used, signatures() - before)
"""
    assert python(SIGNATURES + code) == "True set()\n"


def test_after_the_warm_up_no_kernel_is_loaded_or_compiled():
    code = """
from dataclasses import replace
from steam_dicp_ros import Config, Odometry, Scan
from steam_dicp_ros.startup.warmup import warm_up
from support.drives import STREETS, TUNNEL, scans_of

streets, stopped = scans_of(STREETS, 60), scans_of(replace(STREETS, stop=(-1.0, 5.0)), 12)
drives = [
    streets + streets[:3], streets[:5] + [Scan(streets[5].stamp_ns, streets[5].points[:0])] + streets[30:33], stopped,
    [replace(scan, doppler=-scan.doppler) for scan in streets[:4]], scans_of(TUNNEL, 70, 60),
    [Scan(scan.stamp_ns, scan.points) for scan in streets[:4]],
]
warm_up(Config())
before = signatures()
for scans in drives:
    odometry = Odometry(Config(sensor_mount=(1, 0, 1, 0, 0, 1)))
    for scan in scans:
        odometry.process(scan), odometry.moving_mask(), odometry.keypoints()
print(signatures() - before)
"""
    assert python(SIGNATURES + code) == "set()\n"


def test_a_first_run_loads_its_kernels_as_later_ones_do(monkeypatch, tmp_path):
    """Kernels that a process has compiled itself round differently."""
    warmup.warm_up(steam_dicp_ros.Config())
    for folder in {jit.fingerprint(file) for file in ROOT.glob("steam_dicp_ros/**/*.py")}:
        if (jit.cache_root() / folder).exists():
            shutil.copytree(jit.cache_root() / folder, tmp_path / "steam_dicp_ros" / folder)
    missing = list(tmp_path.rglob("*sigma_levers*"))
    for file in missing:
        file.unlink()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    code = """
from steam_dicp_ros import Config
from steam_dicp_ros.sensors.geometry.point_to_plane import sigma_levers
from steam_dicp_ros.startup.warmup import warm_up

warm_up(Config())
print(sum(sigma_levers.stats.cache_hits.values()), len(sigma_levers.signatures))
"""
    assert python(code) == "1 1\n" and any(file.exists() for file in missing)


def test_a_damaged_cache_is_made_anew(monkeypatch, tmp_path, logged):
    (tmp_path / "hash").mkdir()
    (tmp_path / "hash/kernel.nbi").touch()
    monkeypatch.setattr(warmup, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(warmup, "_drive", lambda _: [pickle.loads(one.read_bytes()) for one in tmp_path.rglob("*.nbi")])
    warmup.warm_up(steam_dicp_ros.Config())
    assert not (tmp_path / "hash/kernel.nbi").exists()
    assert "damaged" in logged[0]


def test_warmup_says_where_the_kernels_are(cli):
    assert str(jit.cache_root()) in cli("warmup")[1]


def test_one_version_everywhere():
    found = [
        re.search(r'version(?:>|=")([\d.]+)', (ROOT / name).read_text().partition("name")[2])[1]
        for name in ("package.xml", "setup.py")
    ]
    assert found == [steam_dicp_ros.__version__] * 2


def test_after_their_warm_up_maps_load_no_kernel(tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    code = f"""
from steam_dicp_ros import Config, Localizer
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from support.places import BLOCK, STREET, drive, located, mapped, town

survey, visit = drive(town(0), BLOCK)[0], drive(town(0), STREET)[0]
warm_up_maps()
before = signatures()
mapped(survey).save({str(tmp_path)!r})
localizer = Localizer({str(tmp_path)!r})
localizer.guess(0.0, 0.0, 0.0)
assert located(localizer, visit)[-1]
print(signatures() - before)
"""
    assert python(SIGNATURES + code) == "set()\n"


def test_compiling_says_how_far_it_has_come(monkeypatch, tmp_path, logged):
    monkeypatch.setattr(progress, "_PERIOD", 0.01)
    with progress.reporting_progress(tmp_path):
        time.sleep(0.05)  # a file's time is coarser than the clock
        assert not logged
        (tmp_path / "kernel.nbi").touch()
        for _ in range(1000):
            time.sleep(0.0 if logged else 0.01)
    assert logged[0].startswith("compiled 1 kernels in")
