"""The fit of the scan: slices at the same depth in neighbouring sweeps are alike."""
