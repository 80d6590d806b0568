from ._estimate import estimate as estimate
from ._result import Result as Result
from ._settings import Settings as Settings
from ._state import State as State
from ._verdict import Verdict as Verdict
