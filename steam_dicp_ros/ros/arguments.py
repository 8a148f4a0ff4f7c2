"""Making a parameter file that is keyed by a node's bare name, as `steam_dicp:`, apply in any namespace."""

import json
from pathlib import Path

from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.io.config_file import read_sections

NODE_NAME = "steam_dicp"


def with_bare_sections_applied(arguments: list[str], node: str = NODE_NAME) -> list[str]:
    """The command line, with such a section's values repeated as `-p` right after their file.

    ROS matches the key against the node's full name, and says nothing if it differs. A section for that full name is
    meant for this node, so then nothing is added.
    """
    full_name, result = _full_name(arguments, node), []
    for before, word in zip(["", *arguments], arguments, strict=False):
        result.append(word)
        if before == "--params-file":
            try:
                sections = read_sections(Path(word))
            except SteamDicpError:
                continue  # ROS names the fault itself
            values = {} if full_name in sections else sections.get(f"/{node}", {})
            for name, value in values.items():
                if value not in ([], None) and not isinstance(value, dict):
                    result += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return result


def _full_name(arguments: list[str], node: str) -> str:
    """The first rule of each kind counts, as in ROS."""
    rules = [word.partition(":=") for word in reversed(arguments)]
    remapped = {key.rpartition(":")[2]: value for key, _, value in rules}
    return f"{remapped.get('__ns', '').rstrip('/')}/{remapped.get('__node') or remapped.get('__name') or node}"
