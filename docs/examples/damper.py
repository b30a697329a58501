"""A controller that stops its craft's tumble, on the gyros alone.

usage: aff montecarlo tumble --controller damper:Damper
"""

import numpy as np

from aff_onboard.control import Answer

LAG_S = 20.0  # in which a turn decays, if the thrusters allow


class Damper:
    def __init__(self, formation, craft):
        self.inertia_kg_m2 = np.array(formation.craft[craft].control.inertia_kg_m2)

    def step(self, estimate, own_aids):
        if own_aids is None or np.isnan(own_aids[4:7]).any():
            return Answer()
        rate_rad_s = own_aids[4:7] / own_aids[10]  # the turn, over its span
        return Answer(torque_n_m=-self.inertia_kg_m2.dot(rate_rad_s) / LAG_S, step="damping")
