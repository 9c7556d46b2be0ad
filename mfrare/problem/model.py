"""One simulator or surrogate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..adapters.command import STDOUT, Command
from ..adapters.command_output import OutputReader
from ..adapters.connection import connection
from ..adapters.factory import Deferred
from ..adapters.jax import JaxFunction
from ..adapters.umbridge import Remote
from ..adapters.worksheet import Worksheet
from ..common import checks
from ..common.outputs import checked_outputs
from ..common.types import Array, FilePath
from ..errors import ModelError
from .calling import call, check_signature, failure
from .inputs import Inputs
from .layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A function from physical inputs to one output, or to several from one run.

    Parameters
    ----------
    function : callable
        Takes one point of shape ``(d,)``, or a batch ``(n, d)`` if `vectorized`.
    outputs : list of str or int, optional
        The names of several outputs, or their number, up to 10,000. The function then returns a
        sequence or a dict; if `vectorized`, an array ``(n, outputs)``, or a tuple or dict of columns.
    reads : list of str, optional
        The names of the inputs that it takes, in its own order, if it does not take them all. The function
        and its derivatives then see those alone. A random field's name stands for all of its terms.
    gradient : callable, optional
        The output's gradient by the physical inputs, called like `function`; for several outputs, one
        gradient for each, which together count as one call. Without it, methods take finite
        differences in standard space, and count them as calls.
    hessian_product : callable, optional
        ``hessian_product(x, v)`` applies the output's Hessian to v, and counts as a gradient call.
        Without it, methods take differences of gradients. It is for models with one output.
    vectorized : bool
        Whether `function` and `gradient` take batches.
    cost : float, optional
        Cost of one call, in any unit shared by the hierarchy. A cheap level without one, or with 0, is free.
    name : str, optional
        Shown in results and errors.
    on_error : {"raise", "failure", "safe"}
        What an exception or NaN means: a `ModelError`, a failed design, or a safe one. Trouble with
        the machinery, such as a missing program or a lost server, is an error under any of them.
    batch_size : int, optional
        Most points in one call of a vectorized function. By default a costly level gets each
        batch in up to eight pieces, which workers can share.
    build_cost : float
        What it cost to build this model, in finest calls. Results report it beside their own cost.
    version : str, optional
        With `name`, identifies the model in a store, in place of a fingerprint of its code and data.
        Change it whenever the model changes.
    thread_safe : bool
        Whether several threads of one process may call it at once. By default they take turns, since many
        solvers keep their state between being set up and solved.

    Examples
    --------
    >>> import mfrare as mf
    >>> model = mf.Model(lambda x: x[0] * x[1], cost=60, name="fine mesh")
    >>> model([[2, 3], [4, 5]]).tolist()
    [6.0, 20.0]
    """

    function: Callable[..., Any]
    _: KW_ONLY
    outputs: Any = None
    gradient: Callable[..., Any] | None = None
    hessian_product: Callable[..., Any] | None = None
    vectorized: bool = False
    cost: float | None = None
    name: str | None = None
    on_error: str = "raise"
    batch_size: int | None = None
    build_cost: float = 0.0
    version: str | None = None
    reads: Sequence[str] | None = None
    thread_safe: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, not {self.function!r}")
        if isinstance(self.function, Model):
            raise TypeError("function is already a Model; change its fields with dataclasses.replace")
        check_signature(self.function)
        if self.gradient is not None and not callable(self.gradient):
            raise TypeError(f"gradient must be callable or None, not {self.gradient!r}")
        if self.hessian_product is not None and not (callable(self.hessian_product) and self.gradient):
            raise TypeError("hessian_product must be callable, and needs a gradient too")
        object.__setattr__(self, "outputs", checked_outputs(self.outputs))
        if self.hessian_product is not None and self.outputs is not None:
            raise ValueError("hessian_product is for a model with one output; leave it out")
        for name in "vectorized", "thread_safe":
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, not {self.name!r}")
        if self.version is not None and not (isinstance(self.version, str) and self.name):
            raise ValueError("version must be a string, and needs a name too")
        if self.cost is not None:
            checks.within("cost", self.cost, 0)
        if self.reads is not None:
            object.__setattr__(self, "reads", _checked_names(self.reads))
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", checks.count("batch_size", self.batch_size))
            if not self.vectorized:
                raise ValueError("batch_size needs vectorized=True")
        checks.choice("on_error", self.on_error, ("raise", "failure", "safe"))
        if checks.number("build_cost", self.build_cost) < 0:
            raise ValueError(f"build_cost must not be negative, but is {self.build_cost}")

    @staticmethod
    def from_pymor(
        model: Any, *, parameters: Sequence[str] | None = None, output: int | None = None, **options: Any
    ) -> "Model":
        """Wrap a pyMOR model, with its ``output_d_mu`` as the gradient where that exists.

        Parameters
        ----------
        model : pymor.models.interface.Model
            Full or reduced. One that depends on time gives its output at the last step.
        parameters : sequence of str, optional
            The order in which its parameters make up the inputs; alphabetical by default, as in pyMOR.
        output : int, optional
            Which output, if only one of several is wanted.
        **options
            Other arguments of `Model`, such as `cost`. With `outputs`, the model gives all of its own.
            If it depends on time and `outputs` counts every step, it gives each one's history in turn.
        """
        from ..adapters.pymor import PymorOutput

        source = PymorOutput(model, parameters, output, checked_outputs(options.get("outputs")))
        options.setdefault("gradient", source.gradient if source.has_gradient() else None)
        return Model(source, **options)

    @staticmethod
    def from_jax(function: Callable[..., Any], **options: Any) -> "Model":
        """Wrap a JAX function of one point, with its gradient and Hessian products (extra ``jax``).

        It is compiled, vectorized and run in double precision. `options` go to `Model`. With
        `outputs`, the function returns an array, a tuple or a dict, and has no Hessian products.
        Methods take differences where JAX cannot differentiate, or if you pass ``gradient=None``.

        Examples
        --------
        >>> import mfrare as mf
        >>> model = mf.Model.from_jax(lambda x: x[0] * x[1] ** 2)
        >>> bool(mf.check_gradient(model, mf.Inputs.standard_normal(2), rng=0))
        True
        """
        check_signature(function)
        source = JaxFunction(function, outputs := checked_outputs(options.pop("outputs", None)))
        if options.setdefault("gradient", source.gradient) == source.gradient and outputs is None:
            options.setdefault("hessian_product", source.hessian_product)
        options.setdefault("thread_safe", True)
        return Model(source, outputs=outputs, vectorized=True, **options)

    @staticmethod
    def from_factory(build: Callable[[], Any], *, gradient: bool = False, **options: Any) -> "Model":
        """Wrap a model that cannot be pickled, by building it once in each process that runs it.

        ``build()`` returns the function; with `gradient`, an object that also has a ``gradient``
        method. `options` go to `Model`.
        """
        source = Deferred(build)
        return Model(source, gradient=source.gradient if gradient else None, **options)

    @staticmethod
    def from_command(
        arguments: Sequence[FilePath],
        inputs: Inputs | Sequence[str],
        *,
        template: str | None = None,
        input_file: str = "input.txt",
        output: str | Callable[[Path], Any] = STDOUT,
        files: Sequence[FilePath] = (),
        timeout: float | None = None,
        retries: int = 0,
        folder: FilePath | None = None,
        **options: Any,
    ) -> "Model":
        """Wrap a separate program. Each call runs it in a fresh folder, which is kept only if it fails.

        Parameters
        ----------
        arguments : list of str or Path
            The program and its arguments; no shell is involved. The program, scripts, executables
            and any `Path` are found from the present folder.
        inputs : Inputs or list of str
            The inputs' names. Each ``{name}`` in `arguments` and `template` becomes that input's value,
            in at most 20 characters. ``{name:.6e}`` sets a format, and ``${name}`` is left alone.
        template : str, optional
            Text to fill in and write to `input_file`.
        input_file : str
            It may lie in a subfolder.
        output : str or callable
            A file whose last line is the number, or a function that reads it given the folder.
            Several `outputs` stand on the last line, or one on each of the last lines; named ones may
            instead stand anywhere as ``name = value``. A function returns them as a sequence or a dict.
            The program's own output goes to ``stdout.txt`` and ``stderr.txt``.
        files : list of path
            Files and folders that are copied into each call's folder.
        timeout : float, optional
            Seconds after which the program is killed, on POSIX systems with its children.
        retries : int
            Further tries after a call fails.
        folder : path, optional
            Where to make the folders; the system's temporary one by default.
        **options
            Other arguments of `Model`, such as `cost` and `on_error`.

        Examples
        --------
        >>> import sys
        >>> import mfrare as mf
        >>> inputs = mf.Inputs.standard_normal(2)
        >>> model = mf.Model.from_command([sys.executable, "-c", "print({x1} + {x2})"], inputs)
        >>> model([[1, 0.5]]).tolist()
        [1.5]
        """
        names, whole = (inputs.names, inputs.discrete) if isinstance(inputs, Inputs) else (inputs, ())
        fixed = np.array(names)[~inputs.is_random].tolist() if isinstance(inputs, Inputs) else ()
        reader = OutputReader(output, outputs := checked_outputs(options.pop("outputs", None)))
        command = Command(
            arguments, names, whole, fixed, template, input_file, reader, files, timeout, retries, folder
        )
        options.setdefault("thread_safe", True)
        return Model(command, outputs=outputs, vectorized=False, **options)

    @staticmethod
    def from_csv(path: FilePath, inputs: Inputs | Sequence[str], **options: Any) -> "Model":
        """Wrap a solver that you run yourself, and whose outputs you enter in a CSV file.

        A method adds the points that it needs to the file, and stops with `RunsNeeded`. Fill in their
        outputs and run the same line again. The file may pass through a spreadsheet.

        Parameters
        ----------
        path : path
            The file. It is made if it does not exist, and rows are only ever added to it.
        inputs : Inputs or list of str
            The inputs' names.
        **options
            Other arguments of `Model`, such as `outputs`, `cost` and `on_error`.
        """
        names = inputs.names if isinstance(inputs, Inputs) else inputs
        sheet = Worksheet(path, names, checked_outputs(options.get("outputs")))
        return Model(sheet, vectorized=True, **options)

    @staticmethod
    def from_umbridge(
        url: str,
        model: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        output: int | None = None,
        **options: Any,
    ) -> "Model":
        """Wrap a model on a UM-Bridge server, with its gradient if it has one (extra ``umbridge``).

        `config` goes with every request, so it can choose the level. `output` picks one of several
        outputs, counted across all output vectors, and `outputs` takes them all. `options` go to `Model`;
        a store needs a `version`. A gradient takes one request for each output, so beyond eight outputs
        there is none.
        """
        source = Remote(url, model, config, output, checked_outputs(options.get("outputs")))
        options.setdefault("gradient", source.gradient if source.has_gradient() else None)
        options.setdefault(
            "name",
            " ".join([model, *(f"{k}={v}" for k, v in sorted((config or {}).items()))])
            + (f" [{output}]" if output else ""),
        )
        options.setdefault("thread_safe", True)
        return Model(source, vectorized=False, **options)

    def __call__(self, x: ArrayLike) -> Array:
        """Evaluate a batch of shape ``(n, d)`` and return shape ``(n,)``, or ``(n, outputs)``.

        A call that breaks raises `ModelError`, or gives NaN under another `on_error`.
        """
        points = np.asarray(x, dtype=float)
        if points.ndim != 2:
            raise ValueError(f"x must be a batch of shape (n, d), not {points.shape}; for one point use [x]")
        label, strict = f"model {self.name!r}" if self.name else "the model", self.on_error == "raise"
        size = self.batch_size or max(len(points), 1)
        layout = Layout(self.outputs)
        values = np.empty((len(points), layout.width))
        connection(self.function).begin()
        connection(self.function).request(points)
        for start in range(0, len(points), size):
            try:
                outcome = call(self.function, points[start : start + size], self.vectorized, layout, strict)
            except ModelError as error:
                raise ModelError(f"{label} {error}") from None
            if strict and outcome.errors:
                row = min(outcome.errors)
                worked = start + row > 0
                raise failure(
                    label, outcome.errors[row], points[start + row], None, worked
                ) from outcome.cause
            values[start : start + size] = outcome.values
        return values[:, 0] if self.outputs is None else values

    def __repr__(self) -> str:
        name = self.name or getattr(self.function, "__name__", type(self.function).__name__)
        return f"Model({name!r}, cost={self.cost}, gradient={self.gradient is not None})"


def _checked_names(names: Any) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"reads must be a list of the inputs' names, not {names!r:.80}")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"reads must name at least one input, and each only once, not {names!r:.80}")
    return tuple(names)


def columns_read(model: Model, inputs: Inputs) -> Array | slice:
    """Return where the inputs that a model takes stand among all."""
    if model.reads is None:
        return slice(None)
    if unknown := [name for name in model.reads if name not in (*inputs.names, *inputs.fields)]:
        raise ValueError(f"{model!r} reads {unknown[0]!r}, but the inputs are {[*inputs.names]!s:.200}")
    return np.hstack([np.arange(inputs.dim)[inputs.columns(name)] for name in model.reads])


def names_read(model: Model, inputs: Inputs) -> tuple[str, ...]:
    """Return the names of those inputs."""
    if model.reads is None:
        return inputs.names
    return tuple(inputs.names[column] for column in np.arange(inputs.dim)[columns_read(model, inputs)])


def as_model(given: Any) -> Model:
    """Wrap a plain function; leave a `Model` as it is."""
    if isinstance(given, Model):
        return given
    if not callable(given):
        raise TypeError(f"a model must be a Model or a function, not {given!r}")
    return Model(given)


def with_working_derivatives(model: Model, dim: int) -> Model:
    """Drop the derivatives that JAX cannot take among so many inputs, so that differences stand in."""
    if isinstance(source := getattr(model.gradient, "__self__", None), JaxFunction):
        if (order := source.differentiable_order(dim)) == 0:
            return replace(model, gradient=None, hessian_product=None)
        if order == 1 and model.hessian_product == source.hessian_product:
            return replace(model, hessian_product=None)
    return model
