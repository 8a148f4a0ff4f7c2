"""steam-dicp simulate."""

from argparse import Namespace

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.tools.cli.console import progress
from steam_dicp_ros.tools.simulation.drive import Drive
from steam_dicp_ros.tools.simulation.export import write_drive, write_drive_bag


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
    if arguments.lidars > 1:
        topics = write_drive_bag(
            drive, arguments.lidars, arguments.output, progress(range(arguments.frames), arguments.frames)
        )
        print(f"wrote {arguments.frames} simulated scans of each lidar to the bag {arguments.output}. To use them all:")
        print(" ".join(f"--topic {topic}" for topic in topics))
        return
    write_drive(drive, arguments.output, progress(range(arguments.frames), arguments.frames))
    print(f"wrote {arguments.frames} simulated scans to {arguments.output}")
