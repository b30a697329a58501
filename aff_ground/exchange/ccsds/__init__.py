"""Orbit and Attitude Ephemeris Messages (CCSDS 502.0-B and 504.0-B), in keyword-value notation."""
