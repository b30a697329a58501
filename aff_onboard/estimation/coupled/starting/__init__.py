"""From no pose to one that a linear filter can be trusted with."""
