import os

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
