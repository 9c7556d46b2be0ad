"""A model on a UM-Bridge server."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from .. import _checks
from .._outputs import output_count
from .._types import Array, Outputs
from ..errors import UnavailableError
from .extras import require

# The gradients of all outputs count as one call, which would hide too much of the cost of more.
_MOST_GRADIENTS = 8


class Remote:
    """One or all outputs of a served model, whose vectors are laid end to end."""

    def __init__(
        self, url: str, name: str, config: Mapping[str, Any] | None, output: int | None, outputs: Outputs
    ) -> None:
        umbridge = require("umbridge", "umbridge")
        self.url, self.config = url.rstrip("/"), dict(config or {})
        with self._reaching():
            if name not in (served := umbridge.supported_models(self.url)):
                raise ValueError(f"the server has no model {name!r}; it has {served}")
            self.client = umbridge.HTTPModel(self.url, name)
            self.sizes = self.client.get_input_sizes(self.config)
            output_sizes = self.client.get_output_sizes(self.config)
        places = [(block, entry, size) for block, size in enumerate(output_sizes) for entry in range(size)]
        if output is None and outputs is None and len(places) > 1:
            raise ValueError(
                f"the served model has {len(places)} outputs; choose one with output=, or take all "
                "with outputs="
            )
        self._places = (
            places if output is None else [places[_checks.count("output", output, 0, len(places) - 1)]]
        )
        if len(self._places) != output_count(outputs):
            raise ValueError(
                f"outputs counts {output_count(outputs)}, but the model gives {len(self._places)}"
            )

    def __call__(self, x: Array) -> list[float]:
        """Evaluate."""
        with self._reaching():
            vectors = self.client(self._split(x), self.config)
        # JSON has no NaN, so servers send null for it.
        return [np.nan if (y := vectors[block][entry]) is None else y for block, entry, _ in self._places]

    def has_gradient(self) -> bool:
        """Whether the server gives gradients, and few enough requests make up one."""
        return len(self._places) <= _MOST_GRADIENTS and self.client.supports_gradient()

    def gradient(self, x: Array) -> Array:
        """Ask for each output's gradient by each input vector in turn."""
        point, rows = self._split(x), []
        with self._reaching():
            for block, entry, size in self._places:
                selector = np.eye(1, size, entry)[0].tolist()
                parts = [
                    self.client.gradient(block, i, point, selector, self.config) for i in range(len(point))
                ]
                rows.append(np.concatenate(parts))
        return np.array(rows)

    def _split(self, x: Array) -> list[list[float]]:
        if len(x) != sum(self.sizes):
            raise UnavailableError(f"takes {sum(self.sizes)} inputs, but was given {len(x)}")
        return [part.tolist() for part in np.split(x, np.cumsum(self.sizes)[:-1])]

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        from requests import exceptions

        try:
            yield
        except (exceptions.ConnectionError, exceptions.ChunkedEncodingError) as error:
            raise UnavailableError(
                f"cannot reach its UM-Bridge server at {self.url}; is it running?"
            ) from error
        except exceptions.JSONDecodeError as error:
            raise RuntimeError(f"the server answered {error.doc.strip()[:200]!r}") from None

    def _identity(self) -> NoReturn:
        raise TypeError("it runs on a server")
