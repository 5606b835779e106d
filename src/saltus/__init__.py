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
from saltus.theory.moments import GaussianClosure, LinearNoise, MeanField
from saltus.version import __version__

__all__ = [
    "AccuracyWarning",
    "Event",
    "Experiment",
    "FirstPassage",
    "Fit",
    "GaussianClosure",
    "Jumps",
    "LinearNoise",
    "MeanField",
    "ModelError",
    "Network",
    "Paths",
    "Profile",
    "Sensitivity",
    "SimulationError",
    "Stationary",
    "Statistics",
    "Status",
    "__version__",
    "first_passage",
    "fit",
    "grid",
    "load",
    "models",
    "stationary",
    "statistics",
]
