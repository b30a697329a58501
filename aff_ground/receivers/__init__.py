"""Tools for real hardware: checking a driver, and calibrating antennas."""
