"""steam-dicp eval."""

import json
from argparse import Namespace

from steam_dicp_ros.tools.cli.console import print_facts
from steam_dicp_ros.tools.evaluation import metrics
from steam_dicp_ros.tools.evaluation.files import paired_poses


def evaluate(arguments: Namespace) -> None:
    pairs = paired_poses(arguments.estimate, arguments.ground_truth, arguments.skip)
    result = metrics.evaluate(*pairs) | (metrics.evaluate_unaligned(*pairs) if arguments.no_align else {})
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print_facts(metrics.describe(result) | (metrics.describe_unaligned(result) if arguments.no_align else {}))
