"""The faults that a flight can have, and drawing them at random."""
