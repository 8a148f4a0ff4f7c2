"""What is installed covers what is imported."""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree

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
