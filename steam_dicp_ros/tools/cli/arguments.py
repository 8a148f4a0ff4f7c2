"""The command line's grammar."""

import math
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from steam_dicp_ros import __version__

FORMATS = (
    "aeva",
    "boreas",
    "boreas-no-beam",
    "boreas-rt",
    "helipr",
    "doppler-icp",
    "kitti",
    "kitti-raw",
    "kitti-ply",
    "pcd",
    "ply",
    "aevascenes",
)
MAP_FORMATS = ("nav2", "autoware", "las")
SCENES = ("tunnel", "highway", "streets", "convoy")
LIDARS = ("ideal", "realistic")
PEERS = ("small_gicp", "KISS-ICP", "GenZ-ICP", "RKO-LIO")
_HELP_GROUPS = {
    "recordings": "run batch info eval convert play",
    "maps": "map import-map export-map",
    "setting up, and trying it out": "warmup parameters simulate demo",
    "for measuring the package itself": "benchmark trials ablation soak paper-table",
}


def build_parser() -> ArgumentParser:
    about = "Continuous-time lidar odometry with Doppler velocity."
    parser = ArgumentParser(prog="steam-dicp", description=about, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", help="one of those below; each has --help")

    def command(name: str, handler: str, text: str, *groups: Callable[[ArgumentParser], None]) -> Callable[..., Any]:
        subparser = commands.add_parser(name, description=text)
        subparser.set_defaults(handler=handler)
        for group in groups:
            group(subparser)
        return subparser.add_argument

    of_a_run = _input, _selection, _config, _results
    add = command("run", "run:run", "estimate the trajectory of a bag or a data set", *of_a_run)
    add("--in-map", type=Path, metavar="MAP", help="also find the poses in a map that `map` has made")
    _guess(add)
    add("--truth-in-map", type=Path, metavar="FILE", help="true poses of the base in the map's frame, to score against")

    add = command("map", "run:make_map", "make a map of a recording, with its loops closed", *of_a_run)
    add("--extend", type=Path, metavar="MAP", help="go on with this map, in its frame. It is left as it is")
    _guess(add)

    add = command("import-map", "exchange:import_map", "make a map of another tool's cloud, to localise in")
    add("cloud", type=Path, help="a PCD or PLY file, or a folder of them, such as Autoware's tiles")
    add("-o", "--output", type=Path, required=True, metavar="MAP", help="the map's folder")
    add("--force", action="store_true", help="replace an earlier map")
    add("--spacing", type=_between(0.06, 0.3), default=0.3, metavar="M", help="of its points (default 0.3; rooms 0.1)")
    add("--origin", type=float, nargs=3, metavar=("LAT", "LON", "ALT"), help="of a cloud that is east, north and up")

    add = command("export-map", "exchange:export_map", "write a map for Nav2, for Autoware, and as LAS")
    add("map", type=Path, help="the map's folder")
    add("-o", "--output", type=Path, metavar="DIR", help="default: export, in the map's folder")
    add("--force", action="store_true", help="replace earlier exports")
    add("--format", action="extend", nargs="+", choices=MAP_FORMATS, help="default: all")
    add("--resolution", type=float, default=0.1, metavar="M", help="of the grid (default 0.1)")
    text = "the heights above the ground between which things are obstacles (default 0.25 2)"
    add("--band", type=float, nargs=2, default=(0.25, 2.0), metavar=("LOW", "HIGH"), help=text)
    text = "draw only the ground whose z is between these, where there are several floors"
    add("--floor", type=float, nargs=2, default=(-math.inf, math.inf), metavar=("LOW", "HIGH"), help=text)
    add("--half-width", type=float, default=0.0, metavar="M", help="free so much to either side of the driven path")
    add("--voxel", type=_between(0.02, 10.0), default=0.2, metavar="M", help="of the clouds (default 0.2)")

    add = command(
        "batch",
        "batch:batch",
        "run many recordings side by side, and list them in one table",
        _source,
        _selection,
        _config,
        _results,
    )
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="bags, or data sets' folders")
    add("--jobs", type=_between(1, 4096), metavar="N", help="recordings at once on this machine (default: its cores)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, which must see the same files")

    add = command("eval", "evaluate:evaluate", "score a trajectory against ground truth")
    add("estimate", type=Path, help="a TUM or KITTI file")
    add("ground_truth", type=Path, help="a TUM, KITTI or Boreas file, or a data set's folder")
    add("--skip", type=_between(0, 10**9), default=0, metavar="N", help="leave out the first poses")
    add("--no-align", action="store_true", help="both are in one frame, as a map's: also score the poses as they are")
    add("--json", action="store_true", help="print JSON")

    command("info", "recordings:info", "describe a recording: fields, rate, times, Doppler", _input, _config)

    add = command(
        "convert", "recordings:convert", "write a recording as a ROS 2 bag", _input, _selection, _config, _out_topic
    )
    add("bag", type=Path, help="the bag's folder, which must be new")
    add("--storage", choices=("mcap", "sqlite3"), default="mcap", help="default mcap")

    add = command(
        "play", "live:play", "publish a recording as PointCloud2, with /clock", _input, _selection, _config, _out_topic
    )
    add("--rate", type=_between(0.001, 1000.0), default=1.0, help="speed against real time (default 1)")
    add("--loop", action="store_true", help="start again at the end")
    add("--best-effort", action="store_true", help="publish best effort, not reliable")
    add("--wait-for", default="", metavar="NODE", help="wait for this node's subscription, not for just any")
    add("--wait-for-topic", default="", metavar="TOPIC", help="also wait until this topic has a subscriber")

    add = command("simulate", "simulate:simulate", "write a simulated FMCW drive with ground truth")
    add("scene", choices=SCENES)
    add("output", type=Path, metavar="DIR", help="a new or empty folder")
    _drive(add, frames=300, lidar="ideal")
    add("--doppler-noise", type=_between(0.0, 5.0), metavar="M/S", help="default 0.03, or 0.09 if realistic")
    add(
        "--pattern", choices=("bands", "raster", "spinning", "climbing"), help="default bands, or climbing if realistic"
    )
    add("--lidars", type=_between(1, 6), default=1, metavar="N", help="more than one are written as a bag")
    add("--stop", type=_between(0.0, 1e6), nargs=2, metavar=("AT", "FOR"), help="stand still for a while (s)")

    add = command("demo", "live:demo", "play a simulated tunnel to the real node over DDS; print drift and delay")
    _drive(add, frames=200)
    add("--hz", type=_between(1.0, 100.0), default=10.0, help="the lidar's rate (default 10)")
    add("--best-effort", action="store_true", help="publish best effort, not reliable")

    command("parameters", "parameters:parameters", "list the parameters, with defaults and ranges")
    command("warmup", "measure:warmup", "compile the kernels ahead of time")

    add = command(
        "benchmark",
        "measure:benchmark",
        "time and score against small_gicp, KISS-ICP, GenZ-ICP and RKO-LIO",
        _source,
        _config,
        _peers,
    )
    add("input", nargs="?", type=Path, help="a recording; by default three simulated drives")
    _drive(add, frames=None)
    add("--plot", type=Path, metavar="FILE", help="also draw each method's path from above, as SVG; needs a recording")
    add("--repeats", type=_between(1, 100), default=1, metavar="N", help="give the median of this many runs")

    add = command("trials", "measure:trials", "the spread of errors over drawn simulated drives", _config, _peers)
    add("--first", type=_between(0, 2**31), default=0, metavar="N", help="the first drive's number (default 0)")
    add("--count", type=_between(1, 10_000), default=40, metavar="N", help="drives (default 40)")
    add("--frames", type=_between(20, 10_000), default=100, help="scans in each (default 100)")

    add = command("paper-table", "measure:paper_table", "the paper's tables beside our figures", _config)
    add("folder", type=Path, help="holds the Aeva or KITTI sequences as 00, 01, ...")
    add("--skip", type=_between(0, 10**9), metavar="N", help="default: as in the paper")

    add = command("ablation", "measure:ablation", "score each extension on simulated drives")
    add("--frames", type=_between(2, 10_000), default=300, help="default 300")
    add("--seeds", type=_between(1, 100), default=3, help="default 3")
    _lidar(add, "realistic")

    add = command("soak", "measure:soak", "memory, time and error over a long simulated drive", _config)
    _drive(add, frames=36_000, fewest=20)
    parser.epilog = "\n\n".join(
        "\n".join([f"{title}:", *(f"  {name:13}{commands.choices[name].description}" for name in names.split())])
        for title, names in _HELP_GROUPS.items()
    )
    return parser


def _between(low: Any, high: Any) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = type(low)(text)
        if not low <= value <= high:
            raise ArgumentTypeError(f"must be between {low:g} and {high:g}, not {text}")
        return value

    return number


def _input(parser: ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a bag, or a data set's folder")
    _source(parser)


def _source(parser: ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, metavar="NAME", help=f"the folder's layout: {', '.join(FORMATS)}")
    parser.add_argument(
        "--topic", action="append", help="a bag's cloud topic, or a lidar of AevaScenes; once for each lidar"
    )
    parser.add_argument("--imu-topic", metavar="NAME", help="the bag's Imu topic, if it has several; implies use_imu")
    parser.add_argument("--wheel-topic", metavar="NAME", help="the same for wheel odometry; implies use_wheels")
    parser.add_argument("--gnss-topic", metavar="NAME", help="the same for NavSatFix; implies use_gnss")


def _selection(parser: ArgumentParser) -> None:
    parser.add_argument("--start", type=_between(0, 10**12), default=0, metavar="N", help="the first scan, from 0")
    parser.add_argument("--stop", type=_between(0, 10**12), metavar="N", help="the first scan left out")


def _config(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="the node's YAML parameter file, or a preset's name"
    )
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="set parameters")


def _guess(add: Callable[..., Any]) -> None:
    add("--first-guess", type=float, nargs=3, metavar=("X", "Y", "YAW"), help="where it starts in that map (m, rad)")
    add("--first-height", type=float, metavar="Z", help="the height of that guess (m); without it, any floor")
    add("--no-search-whole-map", action="store_true", help="take only poses near the guess, or near the last one")


def _peers(parser: ArgumentParser) -> None:
    text = f"which of {', '.join(PEERS)} to run (default: all)"
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, metavar="NAME", help=text)


def _results(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--force", action="store_true", help="replace earlier results")
    add("--map", nargs="?", const="ply", choices=("ply", "pcd"), help="also write the whole map")
    add("--map-voxel", type=_between(0.02, 10.0), default=0.2, metavar="M", help="its resolution (default 0.2)")
    add("--smoothed-rate", type=_between(0.01, 10_000.0), metavar="HZ", help="default: a pose for each scan")
    add("--skip", type=_between(0, 10**9), default=0, metavar="N", help="leave the first poses out of the metrics")


def _out_topic(parser: ArgumentParser) -> None:
    parser.add_argument("--output-topic", default="points", metavar="NAME", help="default: points")
    parser.add_argument("--output-imu-topic", default="imu", metavar="NAME", help="default: imu")
    parser.add_argument("--output-wheel-topic", default="wheels", metavar="NAME", help="default: wheels")
    parser.add_argument("--output-gnss-topic", default="gnss", metavar="NAME", help="default: gnss")


def _drive(add: Callable[..., Any], frames: int | None, fewest: int = 2, lidar: str = "realistic") -> None:
    _lidar(add, lidar)
    add("--frames", type=_between(fewest, 10**8), default=frames, help=f"scans (default {frames or 'all, or 300'})")
    add("--seed", type=_between(0, 2**32), default=0)
    add("--rays", type=_between(1000, 5_000_000), default=100_000, help="in a simulated scan (default 100000)")


def _lidar(add: Callable[..., Any], default: str) -> None:
    add(
        "--lidar",
        choices=LIDARS,
        default=default,
        help=f"realistic has a real Aeva's pattern and errors (default {default})",
    )
