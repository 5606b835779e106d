"""Fast, exact simulation and differentiable theory of stochastic reaction networks."""

from saltus import models
from saltus.errors import AccuracyWarning, ModelError, SimulationError, Status
from saltus.fitting.experiment import Experiment
from saltus.fitting.fit import fit
from saltus.fitting.records import Fit, Profile
from saltus.network.network import Network
from saltus.network.reaction import Event
from saltus.network.sweep import grid
from saltus.questions import first_passage, stationary, statistics
from saltus.results.files import load
from saltus.results.records import FirstPassage, Jumps, Paths, Sensitivity, Stationary, Statistics
from saltus.theory.fixed_points import FixedPoints, fixed_points
from saltus.theory.fokker_planck.method import FokkerPlanck
from saltus.theory.master.generating import generating_function
from saltus.theory.master.generator import Generator, generator
from saltus.theory.master.method import MasterEquation
from saltus.theory.moments import GaussianClosure, LinearNoise, MeanField
from saltus.theory.spectra import Autocorrelation, Spectrum, autocorrelation, power_spectrum
from saltus.version import __version__

__all__ = [
    "AccuracyWarning",
    "Autocorrelation",
    "Event",
    "Experiment",
    "FirstPassage",
    "Fit",
    "FixedPoints",
    "FokkerPlanck",
    "GaussianClosure",
    "Generator",
    "Jumps",
    "LinearNoise",
    "MasterEquation",
    "MeanField",
    "ModelError",
    "Network",
    "Paths",
    "Profile",
    "Sensitivity",
    "SimulationError",
    "Spectrum",
    "Stationary",
    "Statistics",
    "Status",
    "__version__",
    "autocorrelation",
    "first_passage",
    "fit",
    "fixed_points",
    "generating_function",
    "generator",
    "grid",
    "load",
    "models",
    "power_spectrum",
    "stationary",
    "statistics",
]
