"""The Doppler bias tables that come with the Boreas Aeva sequences."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.text import as_matrix, read_rows


class BiasTables:
    """For each beam: when each sweep starts, its azimuth range, and its bias in equal bins over that range."""

    def __init__(self, folder: Path) -> None:
        self._beams = []
        for beam, row in enumerate(read_rows(folder / "rt_part.csv")):
            starts = np.array(row.numbers())
            limits, bias = (as_matrix(read_rows(folder / f"{name}_{beam}.csv")) for name in ("azi_minmax", "vel_mean"))
            if limits.shape[1] != 2 or len(limits) != len(bias) or not len(bias) <= len(starts) <= len(bias) + 1:
                raise InputError(
                    f"the tables for beam {beam} in {folder} disagree: {len(starts)} sweep starts, "
                    f"{limits.shape[0]} x {limits.shape[1]} azimuth limits, {len(bias)} rows of bias"
                )
            self._beams.append((starts, limits, bias))

    def of(self, records: Array) -> Array:
        """The bias of each point, in m/s."""
        result = np.zeros(len(records), np.float32)
        with np.errstate(all="ignore"):
            times = records["time"].astype(float)
            usual = times[np.abs(times) < 0.5]
            fractions = (times - usual.min()) / np.ptp(usual) if len(usual) else np.zeros(len(times))
            azimuths = np.arctan2(records["y"], records["x"])
            for beam, (starts, limits, bias) in enumerate(self._beams):
                chosen = np.flatnonzero(records["beam"] == beam)
                sweeps = np.clip(
                    np.searchsorted(starts, np.nan_to_num(fractions[chosen]), "right") - 1, 0, len(bias) - 1
                )
                across = np.nan_to_num((azimuths[chosen] - limits[sweeps, 0]) / (limits[sweeps, 1] - limits[sweeps, 0]))
                bins = np.clip(np.clip(across, 0.0, 1.0) * bias.shape[1], 0, bias.shape[1] - 1).astype(int)
                result[chosen] = bias[sweeps, bins]
        return result
