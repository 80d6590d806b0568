from ._indices import Performance as Performance
from ._influent import generated_influent as generated_influent
from ._protocol import run_protocol as run_protocol
