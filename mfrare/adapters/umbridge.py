"""A model on a UM-Bridge server."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from .. import _checks
from .._types import Array
from ..errors import UnavailableError
from .extras import require


class Remote:
    """One output of a served model, whose input vectors are laid end to end."""

    def __init__(self, url: str, name: str, config: Mapping[str, Any] | None, output: int | None) -> None:
        umbridge = require("umbridge", "umbridge")
        self.url, self.config = url.rstrip("/"), dict(config or {})
        with self._reaching():
            if name not in (served := umbridge.supported_models(self.url)):
                raise ValueError(f"the server has no model {name!r}; it has {served}")
            self.client = umbridge.HTTPModel(self.url, name)
            self.sizes = self.client.get_input_sizes(self.config)
            output_sizes = self.client.get_output_sizes(self.config)
        if output is None and sum(output_sizes) > 1:
            raise ValueError(f"the served model has {sum(output_sizes)} outputs; choose one with output=")
        places = [(block, entry, size) for block, size in enumerate(output_sizes) for entry in range(size)]
        self.block, self.entry, size = places[_checks.count("output", output or 0, 0, len(places) - 1)]
        self.selector = np.eye(1, size, self.entry)[0].tolist()

    def __call__(self, x: Array) -> float:
        """Evaluate."""
        with self._reaching():
            return self.client(self._split(x), self.config)[self.block][self.entry]

    def gradient(self, x: Array) -> Array:
        """Ask for the gradient by each input vector in turn."""
        point, blocks = self._split(x), range(len(self.sizes))
        with self._reaching():
            return np.concatenate(
                [self.client.gradient(self.block, i, point, self.selector, self.config) for i in blocks]
            )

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
