"""steam-dicp simulate."""

from argparse import Namespace

from steam_dicp_ros.cli.console import progress
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.simulation.drive import Drive
from steam_dicp_ros.simulation.export import write_drive


def simulate(arguments: Namespace) -> None:
    if arguments.output.exists() and any(arguments.output.iterdir()):
        raise InputError(f"{arguments.output} is not empty; give a new folder")
    drive = Drive(
        arguments.scene,
        arguments.seed,
        arguments.rays,
        doppler_noise=arguments.doppler_noise,
        pattern=arguments.pattern,
        stop=arguments.stop and tuple(arguments.stop),
        lidar=arguments.lidar,
    )
    write_drive(drive, arguments.output, progress(range(arguments.frames), arguments.frames))
    print(f"wrote {arguments.frames} simulated scans to {arguments.output}")
