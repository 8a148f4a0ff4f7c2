import pytest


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
