"""Reading tables as people save them, for the simulator and the ground tools alike."""
