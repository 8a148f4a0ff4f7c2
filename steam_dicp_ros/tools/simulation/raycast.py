"""Rays against level ground and upright boxes, from a sensor that moves while it scans."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

SECTORS = 180
_FARTHEST = 160.0  # m


@kernel
def _visible(boxes: Array, poses: Array, duration: float) -> tuple[Array, Array]:
    """For each sector of the sensor's azimuth, the boxes that a ray in it might hit."""
    members, counts = np.empty((SECTORS, len(boxes)), np.int64), np.zeros(SECTORS, np.int64)
    for b in range(len(boxes)):
        x, y, _, half_length, half_width, _, cos, sin, vx, vy, _ = boxes[b]
        low, high, middle = math.inf, -math.inf, math.nan
        for corner in range(8):
            pose, time = poses[-(corner // 4)], duration * (corner // 4)
            a, c = half_length * (2 * (corner % 2) - 1), half_width * (2 * (corner // 2 % 2) - 1)
            dx, dy = x + vx * time + cos * a - sin * c - pose[0, 3], y + vy * time + sin * a + cos * c - pose[1, 3]
            azimuth = math.atan2(pose[0, 1] * dx + pose[1, 1] * dy, pose[0, 0] * dx + pose[1, 0] * dy)
            middle = azimuth if corner == 0 else middle
            azimuth = middle + (azimuth - middle + math.pi) % (2.0 * math.pi) - math.pi
            low, high = min(low, azimuth), max(high, azimuth)
        first = math.floor(low / (2.0 * math.pi) * SECTORS) - 1
        spanned = SECTORS if high - low > 3.0 else math.floor(high / (2.0 * math.pi) * SECTORS) + 2 - first
        for sector in range(first, first + spanned):
            members[sector % SECTORS, counts[sector % SECTORS]] = b
            counts[sector % SECTORS] += 1
    return members, counts


@kernel
def cast(
    directions: Array, sectors: Array, times: Array, poses: Array, duration: float, boxes: Array, depths: Array
) -> tuple[Array, Array, Array, Array]:
    """For each ray: range (infinite for a miss), Doppler, whether the target moves, and whether it is the ground.

    `poses` span the scan evenly. A box is its centre, half sizes, cosine and sine of its heading, velocity in x
    and y, and softness: a ray goes `depths` x softness metres into it before it returns, as in foliage.
    """
    count, spans = len(times), len(poses) - 1
    ranges, doppler, moving = np.full(count, np.inf), np.zeros(count), np.zeros(count, np.bool_)
    on_ground = np.zeros(count, np.bool_)
    members, counts = _visible(boxes, poses, duration)
    origin, ray = np.empty(3), np.empty(3)
    for n in range(count):
        place = times[n] / duration * spans
        k = min(int(place), spans - 1)
        fraction, closing = place - k, 0.0
        for i in range(3):
            origin[i] = poses[k, i, 3] + fraction * (poses[k + 1, i, 3] - poses[k, i, 3])
            ray[i] = 0.0
            for j in range(3):
                ray[i] += (poses[k, i, j] + fraction * (poses[k + 1, i, j] - poses[k, i, j])) * directions[n, j]
            closing += ray[i] * (poses[k + 1, i, 3] - poses[k, i, 3]) * spans / duration

        nearest, struck = min(-origin[2] / ray[2], _FARTHEST) if ray[2] < 0.0 else _FARTHEST, -1
        for member in range(counts[sectors[n]]):
            b = members[sectors[n], member]
            cos, sin = boxes[b, 6], boxes[b, 7]
            dx, dy = boxes[b, 0] + boxes[b, 8] * times[n] - origin[0], boxes[b, 1] + boxes[b, 9] * times[n] - origin[1]
            centre = cos * dx + sin * dy, cos * dy - sin * dx, boxes[b, 2] - origin[2]
            along = cos * ray[0] + sin * ray[1], cos * ray[1] - sin * ray[0], ray[2]
            enter, leave = 0.0, nearest
            for i in range(3):
                scale = 1.0 / (along[i] + 1e-12)
                enter = max(enter, centre[i] * scale - abs(boxes[b, 3 + i] * scale))
                leave = min(leave, centre[i] * scale + abs(boxes[b, 3 + i] * scale))
            if enter > 0.0 and enter + depths[n] * boxes[b, 10] < leave:
                nearest, struck = enter + depths[n] * boxes[b, 10], b
        if nearest < _FARTHEST:
            ranges[n], doppler[n], on_ground[n] = nearest, -closing, struck < 0
            if struck >= 0:
                doppler[n] += ray[0] * boxes[struck, 8] + ray[1] * boxes[struck, 9]
                moving[n] = boxes[struck, 8] != 0.0
    return ranges, doppler, moving, on_ground
