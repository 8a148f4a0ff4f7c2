"""steam-dicp parameters."""

import json
from argparse import Namespace
from dataclasses import fields

from steam_dicp_ros.config import Config


def parameters(_: Namespace) -> None:
    print("| Name | Default | Allowed | Meaning |\n|---|---|---|---|")
    for spec in fields(Config):
        allowed = ", ".join(spec.metadata.get("choices", ()))
        if "range" in spec.metadata:
            allowed = " to ".join(f"{bound:.7g}" for bound in spec.metadata["range"])
        if spec.metadata.get("automatic"):
            allowed = f"0, or {allowed}"
        print(f"| `{spec.name}` | `{json.dumps(spec.default)}` | {allowed} | {spec.metadata['description']} |")
