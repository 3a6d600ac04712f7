from . import plots as plots
from . import study as study
from .api import GrowthModel as GrowthModel
from .comparison import compare as compare
from .comparison import side_by_side as side_by_side
from .curve_comparison import compare_curves as compare_curves
from .data.panel import GrowthData as GrowthData
from .data.read import read_data as read_data
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .example import example_path as example_path
from .model.priors.distributions import LKJ as LKJ
from .model.priors.distributions import Chi as Chi
from .model.priors.distributions import Dirichlet as Dirichlet
from .model.priors.distributions import HalfNormal as HalfNormal
from .model.priors.distributions import Normal as Normal
from .model.priors.distributions import Uniform as Uniform
from .results.fit import Fit as Fit
from .results.paper_tables import format_table as format_table
from .results.storage.saved_parts import load as load
from .synthetic_data import simulate as simulate

__version__: str
