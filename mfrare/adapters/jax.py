"""A JAX function with its derivatives, as NumPy functions of batches."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..common.outputs import output_count, output_names
from ..common.types import Array, Outputs
from ..errors import UnavailableError
from .connection import Connection
from .extras import require

_SINGLE = (
    "holds an array in single precision, which leaves about seven good digits. Make arrays outside the "
    "function with NumPy, or call jax.config.update('jax_enable_x64', True) before making them."
)


class JaxFunction(Connection):
    """Compiles on first use in each process, and computes in double precision without setting it globally."""

    def __init__(self, function: Callable[..., Any], outputs: Outputs) -> None:
        require("jax", "jax")
        self.function, self.outputs = function, outputs

    def __call__(self, x: Array) -> Array:
        """Return the outputs."""
        return self._run(0, x)

    def gradient(self, x: Array) -> Array:
        """Return the gradients: by reverse mode, unless there are more outputs than inputs."""
        return self._run(1, x)

    def hessian_product(self, x: Array, v: Array) -> Array:
        """Return Hessians times vectors, by forward mode over reverse mode."""
        return self._run(2, x, v)

    def begin(self, stored: bool = False) -> None:
        """Have the next call check that what was compiled is still the function."""
        self._checked.clear()
        if stored:  # the user's own compiled helpers may be out of date too, and would spoil the store
            require("jax", "jax").clear_caches()

    def differentiable_order(self, dim: int) -> int:
        """Return how often JAX can differentiate the function, up to twice, without running it.

        A ``while_loop`` or a callback has no reverse mode, and a ``custom_vjp`` has no forward mode.
        """
        import jax

        if dim not in self._orders:
            x, order = np.zeros((1, dim)), 0
            with jax.enable_x64(True), suppress(Exception):  # a real fault shows in the first value
                for derivative in self._compiled[1:]:
                    derivative.lower(*[x] * (order + 1))
                    order += 1
            self._orders[dim] = order
        return self._orders[dim]

    def fingerprint_parts(self) -> tuple[Any, ...]:
        """Return what decides the values: the function, and not its compiled forms."""
        return "jax", self.function

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "outputs": self.outputs}

    @cached_property
    def _orders(self) -> dict[int, int]:
        return {}

    @cached_property
    def _checked(self) -> set[int]:
        return set()

    @cached_property
    def _programs(self) -> dict[int, str]:
        return {}

    @cached_property
    def _compiled(self) -> list[Any]:
        import jax

        if self.outputs is not None:
            return [jax.jit(jax.vmap(f)) for f in (self._vector, self._jacobian)]
        gradient = jax.grad(self.function)

        def product(x: Any, v: Any) -> Any:
            return jax.jvp(gradient, (x,), (v,))[1]

        return [jax.jit(jax.vmap(f)) for f in (self.function, gradient, product)]

    def _vector(self, x: Any) -> Any:
        import jax.numpy as jnp

        returned, names = self.function(x), output_names(self.outputs)
        if isinstance(returned, Mapping):
            if not names or not all(name in returned for name in names):
                raise UnavailableError(f"returned a dict of {[*returned]}, but has outputs={self.outputs}")
            returned = [returned[name] for name in names]
        return jnp.ravel(jnp.asarray(returned))

    def _jacobian(self, x: Any) -> Any:
        import jax

        return (jax.jacfwd if output_count(self.outputs) > len(x) else jax.jacrev)(self._vector)(x)

    def _run(self, which: int, *batches: Array) -> Array:
        import jax

        # Each batch size compiles anew, so a batch is cut into powers of two.
        n = len(batches[0])
        cuts = np.cumsum([2**bit for bit in range(n.bit_length()) if n >> bit & 1])[:-1]
        pieces = zip(*(np.split(batch, cuts) for batch in batches), strict=True)
        with jax.enable_x64(True):
            self._check(batches[0].shape[1])
            return np.concatenate([self._compiled[which](*piece) for piece in pieces])

    def _check(self, dim: int) -> None:
        """Trace the function afresh, since what is compiled keeps the old values of its globals.

        JAX arrays that were made outside the function are in single precision, unless asked otherwise.
        """
        import jax

        if dim in self._checked:
            return
        if self._programs and hasattr(self.function, "clear_cache"):
            self.function.clear_cache()
        try:
            traced = jax.jit(lambda x: self.function(x)).trace(np.zeros(dim))
        except TypeError as error:
            if "float32" in str(error) and "float64" in str(error):
                raise UnavailableError(f"{_SINGLE} JAX says: {error}") from error
            raise
        if dim not in self._programs and "f32[" in str(traced.jaxpr):
            warnings.warn(f"a JAX model {_SINGLE}", stacklevel=2)
        program = hashlib.sha256(traced.lower().as_text().encode()).hexdigest()
        if self._programs.get(dim, program) != program:
            vars(self).pop("_compiled", None)
        self._programs[dim] = program
        self._checked.add(dim)
