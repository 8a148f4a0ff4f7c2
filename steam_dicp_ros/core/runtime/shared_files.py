"""Finding the package's config/, launch/ and rviz/ files, however it was installed."""

from pathlib import Path

from steam_dicp_ros.errors import InputError


def shared_file(name: str) -> Path:
    package = Path(__file__).parents[2]
    places = [package.resolve().parent, *(parent / "share" / package.name for parent in package.parents)]
    for place in places:
        if (place / name).is_file() and (place / "package.xml").is_file():
            return place / name
    raise InputError(f"the package's file {name} is not installed")
