from ._activated_sludge import activated_sludge as activated_sludge
from ._aeration_tank import aeration_tank as aeration_tank
from ._am2 import am2 as am2
from ._bsm1 import bsm1 as bsm1
from ._digester import digester as digester
from ._recycle_bioreactor import recycle_bioreactor as recycle_bioreactor
from ._reduced_asm1 import reduced_asm1 as reduced_asm1
from ._reduced_sludge import reduced_sludge as reduced_sludge
