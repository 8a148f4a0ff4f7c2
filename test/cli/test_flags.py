def test_wrong_flags_are_named(cli, streets_folder, tmp_path, words, cause):
    code, _, errors = cli("run", streets_folder, "-o", tmp_path / "out", *words)
    assert (code, cause in errors, (tmp_path / "out").exists()) == (1, True, False)
