import argparse
import re

import pytest

from steam_dicp_ros.tools.cli.arguments import build_parser


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--start", 99], "past the end"),
        (["--start", 5, "--stop", 5], "must be above"),
        (["--topic", "a"], "is for bags"),
    ],
)
def test_wrong_flags_are_named(cli, streets_folder, tmp_path, words, cause):
    code, _, errors = cli("run", streets_folder, "-o", tmp_path / "out", *words)
    assert (code, cause in errors, (tmp_path / "out").exists()) == (1, True, False)


def test_the_help_lists_each_command_once_and_those_for_measuring_last():
    parser = build_parser()
    commands = next(one for one in parser._actions if isinstance(one, argparse._SubParsersAction)).choices
    assert sorted(re.findall(r"^  ([a-z][a-z-]+) ", parser.format_help(), re.MULTILINE)) == sorted(commands)
    assert re.search(r"\n  map .*measuring.*\n  benchmark ", parser.format_help(), re.DOTALL)
