"""Satellite receivers' files and streams, as the channels of `aff_onboard.satellites`."""
