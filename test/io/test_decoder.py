from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, ScanError
from steam_dicp_ros.io.bags.bag import POINT_CLOUD, typestore
from steam_dicp_ros.io.bags.writer import cloud_message
from steam_dicp_ros.io.cloud import Cloud, Field
from steam_dicp_ros.io.decoder import Decoder
from support.clouds import aeva, make_cloud, nanoseconds, organised, point_time_ns, xyz
from support.drives import STREETS, scan_of, scans_of

SCAN = scan_of(STREETS, 3)
NS, SECONDS, STAMP, DOPPLER = nanoseconds(SCAN), SCAN.time_offsets.astype(float), SCAN.stamp_ns, ("f4", SCAN.doppler)


def cloud(stamp_ns=STAMP, **columns):
    return make_cloud(stamp_ns, xyz(SCAN) | columns)


def decode(one, **settings):
    return Decoder(Config(**settings)).decode(one)


def assert_same(scan, kept=slice(None), doppler=True):
    np.testing.assert_array_equal(scan.points, SCAN.points[kept])
    np.testing.assert_array_equal(point_time_ns(scan), point_time_ns(SCAN)[kept])
    np.testing.assert_array_equal(scan.doppler, SCAN.doppler[kept] if doppler else None)


WITH_DOPPLER = {
    "aeva": aeva(SCAN),
    "aeva unsigned": aeva(SCAN, time_offset_ns=("u4", NS)),
    "helipr": cloud(reflectivity=("f4", 1), velocity=DOPPLER, time_offset_ns=("i4", NS), line_index=("u1", 3)),
    "nebula": cloud(range_rate=DOPPLER, channel=("u2", 1), time_stamp=("u4", NS)),
    "voyant": cloud(v=DOPPLER, snr=("f4", 9), drop_reason=("u1", 1), timestamp_nsecs=("i4", NS)),
    "milliseconds": cloud(radial_velocity=DOPPLER, time=("f4", NS * 1e-6)),
    "microseconds": cloud(doppler=DOPPLER, t=("u4", np.rint(NS * 1e-3))),
    "float64": make_cloud(STAMP, xyz(SCAN, "f8") | {"velocity": ("f8", SCAN.doppler), "time": ("f8", SECONDS)}),
    "big-endian": make_cloud(STAMP, xyz(SCAN) | {"velocity": DOPPLER, "t": ("u4", NS)}, order=">"),
    "padded, out of order": make_cloud(
        STAMP, xyz(SCAN) | {"velocity": DOPPLER, "t": ("u4", NS)}, [20, 4, 33, 0, 12], 48
    ),
    "row_step 0": replace(aeva(SCAN), row_step=0),
}
WITHOUT_DOPPLER = {
    "ouster": cloud(t=("u4", NS), ring=("u2", 1)),
    "velodyne": cloud(STAMP + 96_000_000, time=("f4", SECONDS - 0.096)),
    "livox": cloud(tag=("u1", 0), timestamp=("f8", STAMP + NS)),
    "hesai": cloud(ring=("u2", 1), timestamp=("f8", STAMP * 1e-9 + SECONDS)),
    "absolute milliseconds": cloud(timestamp=("f8", STAMP // 10**6 + NS * 1e-6)),
    "absolute microseconds": cloud(timestamp=("f8", STAMP // 10**3 + NS * 1e-3)),
}


@pytest.mark.parametrize("name", [*WITH_DOPPLER, *WITHOUT_DOPPLER])
def test_every_layout_gives_the_same_scan(name):
    assert_same(decode((WITH_DOPPLER | WITHOUT_DOPPLER)[name]), doppler=name in WITH_DOPPLER)


@pytest.mark.parametrize(("padding", "row_step"), [(0, None), (13, None), (0, 0)])
def test_organised_clouds(padding, row_step):
    grid = organised(aeva(SCAN), 16, padding)
    assert_same(decode(grid if row_step is None else replace(grid, row_step=row_step)), slice(16 * grid.width))


@pytest.mark.parametrize("absolute", [False, True])
def test_simulated_time_that_starts_at_zero(absolute):
    decoder = Decoder(Config())
    for stamp in (0.0, 0.1, 0.2, 5.0):
        scan = decoder.decode(cloud(round(stamp * 1e9), time=("f8", SECONDS + absolute * stamp)))
        np.testing.assert_allclose(scan.time_offsets, SECONDS, atol=1e-6)


def test_times_on_another_clock_start_at_the_header_stamp(logged):
    np.testing.assert_allclose(
        decode(cloud(time=("f8", 8123.4 + SECONDS))).time_offsets, SECONDS - SECONDS.min(), atol=1e-6
    )
    assert "another clock" in logged[-1]


def test_the_time_convention_is_logged_once_and_kept_for_a_short_scan(logged):
    decoder = Decoder(Config())
    decoder.decode(aeva(SCAN))
    assert decoder.decode(aeva(SCAN, time_offset_ns=("i4", NS / 1000))).time_offsets.max() < 1e-4
    assert logged == ["point times are in the field 'time_offset_ns', in ns, counted from the header stamp"]


def test_names_unit_origin_and_sign_can_be_overridden():
    odd = cloud(velocity=("f4", 0), rr=("f4", -SCAN.doppler), time=("f4", 0), dt=("f4", NS * 1e-6))
    assert_same(decode(odd, doppler_field="rr", doppler_sign=-1, time_field="dt", time_origin="stamp"))
    assert decode(odd, time_field="dt", time_unit="us").time_offsets.max() == pytest.approx(96e-6, abs=1e-6)
    with pytest.raises(ScanError, match=r"longer than a scan in s; check time_field and time_unit"):
        decode(odd, time_field="dt", time_unit="s")
    with pytest.raises(ScanError, match="doppler_field is 'speed', but the cloud's fields are x, y, z, velocity"):
        decode(odd, doppler_field="speed")


@pytest.mark.parametrize("times", [None, ("i4", 0), ("i4", 5_000_000), ("f4", np.nan)])
def test_without_usable_times_it_warns_once_and_lists_the_fields(logged, times):
    decoder = Decoder(Config())
    assert [decoder.decode(aeva(SCAN, time_offset_ns=times)).time_offsets for _ in range(2)] == [None, None]
    assert len(logged) == 1
    assert "instantaneous" in logged[0]
    assert "x, y, z, intensity, velocity" in logged[0]


@pytest.mark.parametrize("doppler", [None, ("f4", np.nan)])
def test_without_doppler_it_warns_once(logged, doppler):
    decoder = Decoder(Config())
    for _ in range(2):
        assert_same(decoder.decode(aeva(SCAN, velocity=doppler)), doppler=False)
    assert sum("STEAM-ICP" in line for line in logged) == 1


@pytest.mark.parametrize("origin", [0.0, STAMP * 1e-9])
def test_invalid_points_and_stray_times_share_one_mask(origin):
    points, doppler, times = SCAN.points.copy(), SCAN.doppler.copy(), origin + SECONDS
    points[0::40], points[1::40, 2], points[2::40] = np.nan, np.inf, 0.0
    times[2::40], times[4::400], times[5::400], times[6::400] = 0.0, origin + 3.0, origin - 2.0, np.nan
    index = np.arange(len(times))
    kept = (index % 40 > 2) & ~np.isin(index % 400, [4, 5, 6])
    assert_same(
        decode(make_cloud(STAMP, xyz(replace(SCAN, points=points)) | {"v": ("f4", doppler), "t": ("f8", times)})), kept
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": b"123"}, "shorter than its header says: 3 bytes of"),
        ({"width": 0}, "the cloud is empty"),
        ({"width": 4_000_000, "height": 4_000_000}, "the limit is 5,000,000"),
        ({"point_step": 8}, "does not fit in point_step 8"),
        ({"height": 2, "width": 10, "row_step": 7}, "row_step 7 is less than"),
        ({"fields": (Field("x", 0, 7),)}, "no field 'y'; its fields are x"),
        ({"fields": (Field("x", 0, 77), Field("y", 4, 7), Field("z", 8, 7))}, "unknown datatype 77"),
    ],
)
def test_a_malformed_cloud_names_its_cause(change, cause):
    with pytest.raises(ScanError, match=cause):
        decode(replace(aeva(SCAN), **change).require_points())


def test_voyants_dropped_returns_are_left_out():
    reasons = np.arange(len(NS)) % 5
    voyant = cloud(v=DOPPLER, snr=("f4", 9), drop_reason=("u1", reasons), timestamp_nsecs=("i4", NS))
    assert_same(decode(voyant), reasons == 1)


def test_one_odd_scan_does_not_change_the_unit_and_a_new_driver_does():
    decoder = Decoder(Config())
    decoder.decode(cloud(time=("f8", SECONDS)))
    with pytest.raises(ScanError, match="longer than a scan in s"):
        decoder.decode(cloud(time=("f8", NS)))
    assert_same(decoder.decode(cloud(time=("f8", SECONDS))), doppler=False)
    for _ in range(2):
        with pytest.raises(ScanError):
            decoder.decode(cloud(time=("f8", NS)))
    assert_same(decoder.decode(cloud(time=("f8", NS))), doppler=False)


@pytest.mark.parametrize("spoilt", [None, np.nan, np.inf, 0.0])
@pytest.mark.parametrize("missing", ["intensity", "velocity", "time_offset_ns"])
def test_the_compiled_decoder_and_a_serialised_message_give_the_same_scan(spoilt, missing):
    points = scans_of(STREETS, 1)[0].points.copy()
    points[5] = points[5] if spoilt is None else spoilt
    cloud = aeva(replace(scans_of(STREETS, 1)[0], points=points), "a_frame", **{missing: None})
    serialised = Cloud.from_cdr(bytes(typestore("cdr").serialize_cdr(cloud_message(cloud), POINT_CLOUD)))
    assert (serialised.stamp_ns, serialised.frame_id, serialised.fields) == (cloud.stamp_ns, "a_frame", cloud.fields)
    assert serialised.table() is not None
    plain, fast = Decoder(Config()).decode(cloud), Decoder(Config(), for_odometry=True).decode(serialised)
    assert len(plain.points) == len(points) - (spoilt is not None)
    assert all(
        np.array_equal(getattr(plain, name), getattr(fast, name)) for name in ("points", "doppler", "time_offsets")
    )


@pytest.mark.parametrize("padding", [1, 2, 3])
def test_the_compiled_decoder_reads_fields_at_any_byte(padding):
    scan = scans_of(STREETS, 1)[0]
    kinds = [("ring", "u1"), *((name, "f4") for name in "xyz"), ("tag", f"S{padding}"), ("v", "f4"), ("time", "f4")]
    records = np.zeros(len(scan.points), kinds)
    for name, values in zip(
        ("x", "y", "z", "v", "time"), (*scan.points.T, scan.doppler, scan.time_offsets), strict=True
    ):
        records[name] = values
    unaligned = replace(Cloud.from_records(0, "lidar", records[["x", "y", "z", "v", "time"]]), data=records.tobytes())
    assert unaligned.point_step == 21 + padding and unaligned.table() is not None
    decoded = Decoder(Config(), for_odometry=True).decode(unaligned)
    np.testing.assert_array_equal(decoded.points, scan.points)
    np.testing.assert_array_equal(decoded.doppler, scan.doppler)
    np.testing.assert_allclose(decoded.time_offsets, scan.time_offsets, atol=1e-6)


@pytest.mark.parametrize("kind", ["f4", "f8"])  # with a kernel, and with NumPy
@pytest.mark.parametrize("beams", [4, 5, 64])
def test_max_points_takes_as_many_from_every_beam_and_says_which(kind, beams):
    points = np.column_stack([np.arange(64_000) % beams + 1.0, np.arange(64_000), np.ones(64_000)])
    points[::1001] = np.nan
    kinds = [*((name, kind) for name in "xyzv"), ("time_offset_ns", "i4")]
    records = np.rec.fromarrays([*points.T, np.arange(64_000), np.arange(64_000) * 1000], kinds)
    whole, config = Cloud.from_records(0, "lidar", np.asarray(records)), Config(max_points=16_000)
    decoder = Decoder(config, for_odometry=True)
    scan = decoder.decode(whole)
    assert 15_900 < len(scan.points) < 16_000
    np.testing.assert_array_equal(scan.points, points[decoder.kept])
    np.testing.assert_array_equal(scan.doppler, decoder.kept)
    np.testing.assert_allclose(scan.time_offsets, decoder.kept * 1e-6, atol=1e-7)
    np.testing.assert_allclose(np.bincount(scan.points[:, 0].astype(int))[1:], 16_000 / beams, rtol=0.05)
    assert len(Decoder(config).decode(whole).points) == 64_000 - 64  # `convert` and `play` lose nothing


def test_a_thinned_cloud_can_be_had_whole_and_that_changes_no_later_scan():
    clouds = [aeva(scan) for scan in scans_of(STREETS, 3)]
    asked, unasked, plain = (Decoder(Config(max_points=5000), for_odometry) for for_odometry in (True, True, False))
    for one in clouds:
        scan, expected = asked.decode(one), plain.decode(one)
        whole, kept = asked.whole(one, scan)
        assert kept is None and len(scan.points) <= 5000 < len(whole.points)
        assert np.array_equal(whole.points, expected.points)
        assert np.array_equal(whole.time_offsets, expected.time_offsets)
        assert np.array_equal(scan.time_offsets, unasked.decode(one).time_offsets)


def test_the_empty_cells_of_an_organised_cloud_do_not_count_towards_max_points():
    points = np.random.default_rng(0).uniform(1.0, 9.0, (100_000, 3))
    points[np.random.default_rng(1).random(len(points)) < 0.9] = 0.0
    sparse = Cloud.from_records(0, "lidar", np.asarray(np.rec.fromarrays(points.T, [(axis, "f4") for axis in "xyz"])))
    decoder = Decoder(Config(max_points=20_000), for_odometry=True)
    assert [len(decoder.decode(sparse).points) for _ in range(2)] == [points.any(axis=1).sum()] * 2


def test_a_stream_may_change_its_fields():
    decoder, scan = Decoder(Config(), for_odometry=True), scans_of(STREETS, 1)[0]
    for missing in ("intensity", "velocity", "intensity"):
        decoded = decoder.decode(aeva(scan, "lidar", **{missing: None}))
        np.testing.assert_array_equal(decoded.points, scan.points)
        assert (decoded.doppler is None) == (missing == "velocity")


def test_a_serialised_message_that_is_cut_off_is_refused():
    with pytest.raises(ScanError, match="cut off"):
        Cloud.from_cdr(b"\0\1\0\0" + bytes(10))


@pytest.mark.parametrize("for_odometry", [False, True])
def test_a_point_without_doppler_keeps_its_position(for_odometry):
    doppler = np.where(np.arange(len(SCAN.points)) % 3, SCAN.doppler, np.nan)
    scan = Decoder(Config(), for_odometry).decode(aeva(SCAN, velocity=("f4", doppler)))
    np.testing.assert_array_equal(scan.points, SCAN.points)
    np.testing.assert_array_equal(scan.doppler, doppler)
