"""Eight numbers as one value, for compiled code. `+ - * /` work on them, and with scalars.

Arrays must be padded to a multiple of LANES. Only the plain version checks that.
"""

import numba

from ebpredict._numerics import plain_lanes, vector_lanes

LANES = plain_lanes.LANES
_source = plain_lanes if numba.config.DISABLE_JIT else vector_lanes

get, put, filled = _source.get, _source.put, _source.filled
where_above, larger = _source.where_above, _source.larger
total, largest = _source.total, _source.largest
log, exp = _source.log, _source.exp
