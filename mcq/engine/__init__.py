"""Random streams, the scan driver, and tiling over cores and devices. Private."""
