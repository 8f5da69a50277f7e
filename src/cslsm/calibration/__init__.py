"""Estimating the instrument from its data, and warning where the two disagree. See `pipeline`.

Each threshold is named at the top of its module. One that follows from statistics or from a camera
says so. The others were set by trial on simulated instruments, and are held by tests/calibration
and benchmarks/calibration.py.
"""
