"""Launch files through the ros2 command."""

import signal
import subprocess


def launch(*words):
    return subprocess.Popen(
        ["ros2", "launch", "steam_dicp_ros", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
    )


def replay(client, *words):
    """Listen until replay.launch.py ends. Gives its exit status and its output."""
    with launch("replay.launch.py", *words) as process:
        try:
            client.wait(lambda: process.poll() is not None)
        finally:
            process.terminate()
            client.close()
        output = process.stdout.read()
    return process.returncode, output
