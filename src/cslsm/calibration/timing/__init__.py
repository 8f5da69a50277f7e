"""Estimating the timing: the order of the masks, the rolling shutter and the scan."""
