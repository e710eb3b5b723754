"""Files and frames to `Panel`."""
