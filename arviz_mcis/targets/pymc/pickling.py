"""Pickle graphs that hold a wrapped Python function."""

import io
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # PyTensor pickles such an Op by name, which fails for one made in a function or notebook.
        if type(value) is FromFunctionOp:
            return object.__new__, (FromFunctionOp,), vars(value)
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    """Return `value` pickled, for `pickle.loads`."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()
