import os
import subprocess
import sys

from steam_dicp_ros.core.runtime import jit


def test_an_edit_to_an_imported_module_invalidates_the_cache(tmp_path):
    (tmp_path / "outer.py").write_text("from steam_dicp_ros.inner import helper\n")
    prints = []
    for text in ("helper = 1", "helper = 2"):
        (tmp_path / "inner.py").write_text(text)
        prints.append(jit.fingerprint.__wrapped__(tmp_path / "outer.py", tmp_path))
    assert prints[0] != prints[1]


def test_the_cache_is_outside_the_install_and_survives_a_missing_home(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jit.cache_root.__wrapped__() == tmp_path / "steam_dicp_ros"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert jit.cache_root.__wrapped__() == tmp_path / f"steam_dicp_ros-{os.getuid()}"


RACER = """
import sys, time
from pathlib import Path
import numpy as np
from numba.core.caching import IndexDataCacheFile as Files
from summing import total

def after(pause, original):
    return lambda *arguments: (time.sleep(pause), original(*arguments))[1]

kind, index_pause, data_pause = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
def save_overload(*arguments, original=total._cache.save_overload):
    Path(kind).touch()
    while not (Path("whole").exists() and Path("strided").exists()):
        time.sleep(0.01)
    original(*arguments)
Files._save_index, Files._save_data = after(index_pause, Files._save_index), after(data_pause, Files._save_data)
total._cache.save_overload = save_overload
print(total(np.arange(8.0)[:: 1 if kind == "whole" else 2]))
"""


def test_two_processes_that_compile_one_kernel_for_different_arrays_leave_a_sound_cache(tmp_path):
    """The pauses make one write the index last, and the other the code."""
    (tmp_path / "summing.py").write_text(
        "from steam_dicp_ros.core.runtime.jit import kernel\n"
        "@kernel\ndef total(values):\n    return values[0] + values[1] + values[2]\n"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "stdout": subprocess.PIPE}
    racers = [("whole", "0.2", "0.8"), ("strided", "0.6", "0")]
    for process in [subprocess.Popen([sys.executable, "-c", RACER, *one], **options) for one in racers]:
        process.communicate(timeout=120)
    assert float(subprocess.run([sys.executable, "-c", RACER, "strided", "0", "0"], **options).stdout) == 6.0
