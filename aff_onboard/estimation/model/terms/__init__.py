"""One file for each thing that a measurement holds besides its geometry."""
