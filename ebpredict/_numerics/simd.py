"""SIMD vectors of eight numbers, for compiled code. `+ - * /` work on them, and with scalars.

Arrays must be padded to a multiple of SIMD_WIDTH. Only `simd_python`, which is used when
compilation is switched off, checks that.
"""

import numba

from ebpredict._numerics import simd_llvm, simd_python

SIMD_WIDTH = simd_python.SIMD_WIDTH
_source = simd_python if numba.config.DISABLE_JIT else simd_llvm

get, put, filled = _source.get, _source.put, _source.filled
where_above, larger = _source.where_above, _source.larger
total, largest = _source.total, _source.largest
log, exp = _source.log, _source.exp
