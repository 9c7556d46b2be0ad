"""Keeps an array that is slow to compute in the user's cache folder."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable

import numpy as np
import platformdirs
from numpy import ndarray


def cached(name: str, depends_on: bytes, compute: Callable[[], ndarray]) -> ndarray:
    """Return the saved array, or compute it if it is missing, damaged or was made from something else."""
    path = platformdirs.user_cache_path("mfrare") / f"{name}.npz"
    key = hashlib.sha256(depends_on).hexdigest()
    # Damage can surface as nearly any exception; the archive's checksums catch what would not.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file) as saved:
        if saved["key"] == key:
            return saved["array"]
    array = compute()
    temporary = path.with_name(f"{uuid.uuid4().hex}.npz")
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            np.savez(temporary, key=key, array=array)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    return array
