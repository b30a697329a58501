"""Measurements behind docs/figures.md."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
