"""Every kind of measurement, every term in them, and every force. The filter, the smoother, the covariance analysis and
the checkpoint have whatever is listed here.
"""

from aff_onboard.estimation.model.declarations import Force, Measurement, Term
from aff_onboard.estimation.model.forces.orbit import DifferentialGravity
from aff_onboard.estimation.model.forces.thrust import ReportedThrust
from aff_onboard.estimation.model.measurements.carrier_phase import CarrierPhase
from aff_onboard.estimation.model.measurements.gyro import Gyro
from aff_onboard.estimation.model.measurements.navigation import Navigation
from aff_onboard.estimation.model.measurements.pseudorange import Pseudorange
from aff_onboard.estimation.model.measurements.satellites import Satellites
from aff_onboard.estimation.model.measurements.star_tracker import StarTracker
from aff_onboard.estimation.model.terms.correlated import CorrelatedPhase, CorrelatedRange
from aff_onboard.estimation.model.terms.line_bias import KnownLineBias, LineBias
from aff_onboard.estimation.model.terms.multipath import PhaseMultipath, RangeMultipath
from aff_onboard.estimation.model.terms.own_clock import OwnClockSampling
from aff_onboard.estimation.model.terms.range_bias import RangeBias
from aff_onboard.estimation.model.terms.range_drift import RangeDrift
from aff_onboard.estimation.model.terms.sampling import SamplingInstant
from aff_onboard.estimation.model.terms.survey import SurveyError
from aff_onboard.estimation.model.terms.wavelength import WavelengthError
from aff_onboard.estimation.model.terms.wind_up import WindUp

# Add at the ends: the radio's two come first, and a checkpoint that does not name its biases has them in this order.
MEASUREMENTS: list[type[Measurement]] = [Pseudorange, CarrierPhase, StarTracker, Gyro, Navigation, Satellites]
FORCES: list[type[Force]] = [DifferentialGravity, ReportedThrust]
TERMS: list[type[Term]] = [
    LineBias,
    RangeBias,
    SamplingInstant,
    RangeMultipath,
    PhaseMultipath,
    WindUp,
    CorrelatedRange,
    CorrelatedPhase,
    SurveyError,
    WavelengthError,
    RangeDrift,
    OwnClockSampling,
    KnownLineBias,
]
