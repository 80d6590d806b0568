from ._result import Result as Result
from ._soft_sensor import estimate as estimate
from ._stored.settings import Settings as Settings
from ._stored.state import State as State
from ._verdict.verdict import Verdict as Verdict
