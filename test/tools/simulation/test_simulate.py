def test_simulate_is_repeatable_and_overwrites_nothing(cli, tmp_path):
    for name in "ab":
        assert cli("simulate", "highway", tmp_path / name, "--frames", 3, "--rays", 5000)[0] == 0
    assert (tmp_path / "a/frames/000002.bin").read_bytes() == (tmp_path / "b/frames/000002.bin").read_bytes()
    assert "not empty" in cli("simulate", "highway", tmp_path / "a")[2]
