"""Filling a real trial's rows up to a round number, so that similar sizes compile once."""

from typing import Any

import jax
import numpy as np

from fkjax.model.target import Patients


def padded_size(patients: int) -> int:
    return max(512, 1 << (patients - 1).bit_length())


def pad_rows(values: np.ndarray, size: int) -> Any:
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def padded(patients: Patients, order: Any = slice(None), room: int = 0) -> Patients:
    """`order` picks the rows, and there is `room` for at least so many."""
    size = padded_size(max(len(patients.x[order]), room))
    return jax.tree.map(lambda values: pad_rows(values[order], size), patients)
