"""Mathematics that knows nothing of spacecraft: square roots, screened least squares, rotations, lattices."""
