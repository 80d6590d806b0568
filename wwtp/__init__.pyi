from . import bsm1 as bsm1
from . import controllers as controllers
from . import identify as identify
from . import observers as observers
from . import plants as plants
from . import plots as plots
from . import softsensor as softsensor
from . import tables as tables
from ._equilibrium import equilibrium as equilibrium
from ._errors import DivergenceError as DivergenceError
from ._errors import WwtpError as WwtpError
from ._errors import WwtpWarning as WwtpWarning
from ._linearize import linearize as linearize
from ._model import Model as Model
from ._observability import Observability as Observability
from ._observability import observability as observability
from ._simulate import measure as measure
from ._simulate import simulate as simulate
from ._study import study as study
from .softsensor import estimate as estimate
from .tables import read_table as read_table

__version__: str
