"""When each point was measured: the convention of point times, and the sensor's steady clock behind the stamps."""
