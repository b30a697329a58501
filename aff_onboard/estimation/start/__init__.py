"""A pose from nothing.

`crude` solves one epoch's ranges in closed form, `guessing` ranks its answers, `refining` fits each, and `cold_start`
keeps a clear winner, by the `sides` that the craft expect and any `tracked` attitudes. Where one epoch is not enough,
the `window` keeps more.
"""
