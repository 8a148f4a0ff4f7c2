"""steam-dicp warmup, benchmark, trials, paper-table, ablation and soak."""

import tempfile
from argparse import Namespace
from pathlib import Path

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.jit import cache_root
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from steam_dicp_ros.startup.warmup import warm_up
from steam_dicp_ros.tools.benchmarks import benchmark as timing
from steam_dicp_ros.tools.benchmarks.ablation import ablation_table
from steam_dicp_ros.tools.benchmarks.methods import Job
from steam_dicp_ros.tools.benchmarks.paper_table import paper_tables
from steam_dicp_ros.tools.benchmarks.resources import hardware
from steam_dicp_ros.tools.benchmarks.soak import soak_table
from steam_dicp_ros.tools.benchmarks.trials import trials_table
from steam_dicp_ros.tools.cli.console import progress
from steam_dicp_ros.tools.cli.inputs import config_of, recording_of, stream_topics_of
from steam_dicp_ros.tools.simulation.drive import Drive
from steam_dicp_ros.tools.simulation.export import write_drive


def warmup(_: Namespace) -> None:
    if cache_root() is None:
        raise InputError("no folder is writable for the kernel cache; set NUMBA_CACHE_DIR")
    warm_up(Config(use_imu=True, use_wheels=True, drive_map_megabytes=1, lidars=("front", "rear")))
    warm_up(Config(plane_source="neighbors", weighting="paper", dense_doppler=False, average_points=False))
    warm_up_maps()
    print(f"the kernels are compiled, and cached in {cache_root()}")


def benchmark(arguments: Namespace) -> None:
    if arguments.plot and arguments.input is None:
        raise InputError("--plot draws the paths of one recording, so give one")
    config = config_of(arguments)
    warm_up(config.updated({"use_imu": True}))  # compiling would count towards the peak memory
    print(f"{hardware()}\n")
    if arguments.input is not None:
        path = recording_of(arguments).path
        job = Job(path, arguments.format, arguments.topic, config, arguments.frames, stream_topics_of(arguments))
        print(f"{path.name}\n\n{timing.benchmark(job, arguments.repeats, arguments.peers, arguments.plot)}")
        return
    frames = arguments.frames or 300
    for scene in ("tunnel", "highway", "streets"):
        with tempfile.TemporaryDirectory() as folder:
            write_drive(
                Drive(scene, arguments.seed, arguments.rays, lidar=arguments.lidar),
                Path(folder, scene),
                progress(range(frames), frames),
            )
            table = timing.benchmark(
                Job(Path(folder, scene), None, None, config, frames), arguments.repeats, arguments.peers
            )
        drive = f"simulated {arguments.lidar} lidar, {frames} scans of {arguments.rays} rays, seed {arguments.seed}"
        print(f"{scene}: {drive}\n\n{table}", flush=True)


def trials(arguments: Namespace) -> None:
    config, numbers = (
        load_config(arguments.config, arguments.set),
        range(arguments.first, arguments.first + arguments.count),
    )
    warm_up(config.updated({"use_imu": True}))  # or else each process would compile
    table = trials_table(numbers, arguments.frames, config, arguments.peers)
    print(f"Largest error over distance, on the simulated drives {numbers[0]} to {numbers[-1]}\n\n{table}")


def paper_table(arguments: Namespace) -> None:
    for table in paper_tables(arguments.folder, load_config(arguments.config, arguments.set), arguments.skip):
        print(table, flush=True)


def ablation(arguments: Namespace) -> None:
    table = ablation_table(arguments.frames, arguments.seeds, arguments.lidar)
    drives = f"{arguments.seeds} simulated drives of {arguments.frames} scans, {arguments.lidar} lidar"
    print(f"Mean errors over {drives}\n\n{table}")


def soak(arguments: Namespace) -> None:
    config, frames = load_config(arguments.config, arguments.set), arguments.frames
    table = soak_table(
        Drive("highway", arguments.seed, arguments.rays, lidar=arguments.lidar),
        config,
        frames,
        progress(range(frames), frames),
    )
    print(f"Simulated highway, {arguments.lidar} lidar; {hardware()}\n\n{table}")
