"""One file for each acceleration that the motion model knows of."""
