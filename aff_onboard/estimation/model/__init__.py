"""What is estimated, how it moves, and how it is measured. `registry` lists it all."""
