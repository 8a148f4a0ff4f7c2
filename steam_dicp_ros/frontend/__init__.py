"""From a scan to keypoints and Doppler measurements, with no knowledge of the map."""
