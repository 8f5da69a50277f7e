"""The microscope: masks, the forward model and its inverse step, scan geometry, calibration."""
