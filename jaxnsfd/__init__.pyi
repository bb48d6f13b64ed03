# The public names. Type checkers read this file, and so does `__init__.py`.
from .attractors.record import Attractor as Attractor
from .errors import InputError as InputError
from .errors import SolverWarning as SolverWarning
from .integrate.labels import DIVERGED as DIVERGED
from .integrate.labels import INFEASIBLE as INFEASIBLE
from .integrate.labels import NON_FINITE as NON_FINITE
from .integrate.labels import UNDECIDED as UNDECIDED
from .models.model import Model as Model
from .models.readers.export import to_toml as to_toml
from .models.readers.function import function_model as function_model
from .models.readers.load import load_model as load_model
from .models.structure.description import describe as describe
from .plots.audit import plot_audit as plot_audit
from .plots.basins import plot_basins as plot_basins
from .plots.bifurcations import plot_bifurcations as plot_bifurcations
from .plots.explorer import explore as explore
from .plots.fit import plot_fit as plot_fit
from .plots.sweep import plot_sweep as plot_sweep
from .plots.tipping import plot_tipping as plot_tipping
from .plots.trajectory import plot_trajectory as plot_trajectory
from .stability.jacobian_check import check_jacobian as check_jacobian
from .stability.method import step_map as step_map
from .studies.audit import audit as audit
from .studies.bifurcations.find import find_bifurcations as find_bifurcations
from .studies.deriving.derive import derive as derive
from .studies.ensemble import run_ensemble as run_ensemble
from .studies.equilibria import find_equilibria as find_equilibria
from .studies.fitting.fit import fit as fit
from .studies.maps.mapping import map_basins as map_basins
from .studies.maps.result import Basins as Basins
from .studies.maps.store import load_basins as load_basins
from .studies.simulate import simulate as simulate
from .studies.sweeps.sweep import sweep as sweep
from .studies.tipping.by_noise import tipping as tipping
from .studies.tipping.critical import find_critical_values as find_critical_values

__version__: str
