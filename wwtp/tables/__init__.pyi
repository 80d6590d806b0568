from ._files.atomic import atomic_output as atomic_output
from ._files.atomic import check_outputs as check_outputs
from ._read import read_columns as read_columns
from ._read import read_table as read_table
from ._read_record import read_record as read_record
from ._write import write_table as write_table
