from . import plots as plots
from . import study as study
from .api import GrowthModel as GrowthModel
from .comparison import compare as compare
from .comparison import side_by_side as side_by_side
from .data.panel import GrowthData as GrowthData
from .data.read import read_data as read_data
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .example import example_path as example_path
from .fit import Fit as Fit
from .fit import load as load
from .model.distributions import LKJ as LKJ
from .model.distributions import Chi as Chi
from .model.distributions import Dirichlet as Dirichlet
from .model.distributions import HalfNormal as HalfNormal
from .model.distributions import Normal as Normal
from .model.distributions import Uniform as Uniform
from .pool import compare_curves as compare_curves
from .results.paper_tables import format_table as format_table
from .synthetic_data import simulate as simulate

__version__: str
