"""Runs the pieces of an ordinary round through `torch.compile`."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

# Compiled versions of one piece. Each size of controller in a process needs up to a dozen.
MOST_VERSIONS = 128


class CompilerError(Exception):
    """A piece could not be compiled. None of it has run."""


class Compiler:
    """`options` are those of `torch.compile`. Shapes never change, so each graph is static."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._pieces: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._compiled(self.run)  # so that a wrong option raises now

    def _compiled(self, piece: Callable[..., Any]) -> Callable[..., Any]:
        usual: dict[str, Any] = {"fullgraph": True, "dynamic": False}
        takes_a_limit = "recompile_limit" in inspect.signature(torch.compile).parameters
        if takes_a_limit:
            usual["recompile_limit"] = MOST_VERSIONS
        if not self.options.keys() & {"backend", "mode"}:
            usual["options"] = {"size_asserts": False}  # they take as long as the small kernels do
        compiled = torch.compile(piece, **usual | self.options)
        if takes_a_limit:
            return compiled
        return torch._dynamo.config.patch(cache_size_limit=MOST_VERSIONS)(compiled)

    def run(self, piece: Callable[..., Any], *arguments: Any) -> Any:
        """`piece(*arguments)`, compiled on first use."""
        if piece not in self._pieces:
            self._pieces[piece] = self._compiled(piece)
        errors = torch._dynamo.exc
        try:
            return self._pieces[piece](*arguments)
        except (errors.TorchDynamoException, errors.FailOnRecompileLimitHit) as error:
            if self.options.get("fullgraph") and isinstance(error, errors.Unsupported):
                raise
            cause = getattr(error, "inner_exception", error)
            raise CompilerError(str(cause).strip().partition("\n")[0]) from error

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Compiler, (self.options,)  # compiled code cannot be copied or pickled
