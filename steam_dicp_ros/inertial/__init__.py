"""An IMU's samples: keeping them, finding faults in their stream, and finding gravity."""
