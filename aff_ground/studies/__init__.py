"""The paper's analyses as design tools, and Monte Carlo campaigns."""
