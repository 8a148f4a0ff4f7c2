"""What is installed covers what is imported."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

from steam_dicp_ros import Mapper, SteamDicpError

ROOT = Path(__file__).parent.parent


def test_every_import_is_in_package_xml_or_requirements_txt():
    sources = "".join(
        path.read_text() for folder in ("steam_dicp_ros", "launch") for path in (ROOT / folder).rglob("*.py")
    )
    imported = set(re.findall(r"^\s*(?:from (\w+)[\w.]* import |import (\w+))", sources, re.MULTILINE))
    imported = {"".join(pair) for pair in imported} - set(sys.stdlib_module_names) - {"steam_dicp_ros"}
    keys = [one.text for one in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")]
    listed = {re.sub(r"^python3-|-pip$", "", key) for key in keys}
    listed |= set(re.findall(r"^\w+", (ROOT / "requirements.txt").read_text(), re.MULTILINE))
    assert imported - listed == {"llvmlite", "distributed"}  # the first comes with Numba, the second is an extra


def test_the_tests_follow_the_package():
    folders = {path.parent.relative_to(ROOT / "steam_dicp_ros") for path in ROOT.glob("steam_dicp_ros/**/__init__.py")}
    tested = {path.parent.relative_to(ROOT / "test") for path in ROOT.glob("test/**/test_*.py")}
    assert tested <= folders and {one.parts[:1] for one in tested} == {one.parts[:1] for one in folders}


def test_the_code_that_the_method_names_exists():
    named = re.findall(r"`([\w/]+\.py): ([\w., ]+)`", (ROOT / "docs/method.md").read_text())
    assert len(named) > 20
    for path, names in named:
        source = (ROOT / "steam_dicp_ros" / path).read_text()
        assert all(re.search(rf"(def|class) {name}\b", source) for name in re.findall(r"\w+", names)), path


@pytest.mark.parametrize("minor", range(10, 16))
@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
def test_the_extra_for_maps_asks_only_for_a_gtsam_that_exists_and_works(monkeypatch, minor, machine):
    given = {}
    monkeypatch.setitem(sys.modules, "setuptools", SimpleNamespace(setup=given.update, find_packages=dict))
    runpy.run_path(str(ROOT / "setup.py"))
    platform = {"python_version": f"3.{minor}", "platform_machine": machine}
    wanted = map(Requirement, given["extras_require"]["maps"])
    asked = {one.name: one.specifier for one in wanted if one.marker is None or one.marker.evaluate(platform)}
    if 10 < minor < 15:
        assert "4.3.0" in asked["gtsam"] and "4.2" not in asked["gtsam"]
    elif minor == 10 and machine == "x86_64":
        assert list(asked["gtsam"].filter(["4.2", "4.3a1"])) == ["4.2"] and "2.0" not in asked["numpy"]
    else:
        assert not asked


def test_a_gtsam_that_would_crash_is_refused_with_the_cure(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "4.2")
    monkeypatch.setattr("numpy.__version__", "2.2.6")
    with pytest.raises(SteamDicpError, match=r"4\.2 crashes beside NumPy 2\.2\.6"):
        Mapper()
