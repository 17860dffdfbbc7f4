"""The command itself."""

import json
import logging
import warnings
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from .._checks import integer
from .._extras import require
from .._files import replacing
from .._reading import MAX_BYTES, require_file
from .._text import printable
from ..controllers import AdaptiveController
from ..controllers.adaptive import importer
from ..controllers.adaptive.holder import SELECTOR
from ..controllers.adaptive.saving import FORMAT, Layout
from ..nn.frozen import FrozenPolicy
from .c_source import c_source

SCRATCH = 64  # bytes of stack, about, beside the arrays of a step


def export(options: Namespace) -> int:
    source = Path(options.checkpoint)
    kind = options.format or Path(options.output or ".c").name.rpartition(".")[2].lower()
    target = Path(options.output or source.with_suffix(f".{kind}").name)
    if kind not in ("c", "onnx"):
        raise ValueError(f"--output must end in .c or .onnx, got {target.name!r}")
    if target.resolve() == source.resolve():
        raise ValueError("--output must not be the checkpoint")
    controller = _open(source, getattr(torch, options.dtype))
    try:
        policy = _member(controller.freeze(), controller.batch, options.member)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    sizes, about = policy.sizes, {"checkpoint": [source.name]}
    for kinds, names, size in zip(
        ("x", "u", "context"), (options.x, options.u, options.context), sizes, strict=False
    ):
        if names and len(names) != size:
            raise ValueError(f"--{kinds} has {len(names)} names, and the controller needs {size}")
        about |= {f"{kinds}[{index}]": [name] for index, name in enumerate(names or ())}
    content = (
        _onnx(policy, about, options.setpoint, options.applied)
        if kind == "onnx"
        else c_source(policy, options.name, about).encode()
    )
    with replacing(target) as file:
        file.write(content)

    width = policy.law.element_size()
    data = {
        "output": str(target),
        "format": kind,
        "constant_bytes": sum(tensor.nbytes for tensor in policy.state_dict().values()),
        "state_bytes": width * (sum(sizes.state) - (kind == "c")),
        "stack_bytes": width * (sizes.signals + 2 * sizes.dx) + SCRATCH if kind == "c" else None,
        "setpoint": policy.setpoint.tolist(),
    }
    stack = f", and about {data['stack_bytes']:,} of stack" if kind == "c" else ""
    lines = [
        printable(f"Wrote {target}, in {options.dtype}."),
        "It needs {constant_bytes:,} bytes of constants, {state_bytes:,} of state".format(**data)
        + f"{stack}.",
        f"Its setpoint is {', '.join(f'{value:.6g}' for value in policy.setpoint.tolist())}.",
        "The file's first lines show how to call it."
        if kind == "c"
        else f"Start `state` as {sum(sizes.state)} zeros, and pass each `next_state` back in.",
    ]
    print(json.dumps(data) if options.json else "\n".join(lines))
    return 0


def _open(path: Path, dtype: torch.dtype) -> AdaptiveController:
    """With the sizes that the checkpoint itself gives."""
    require_file(path, MAX_BYTES)
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged file raises nearly anything
        raise ValueError(f"{path}: is not a checkpoint: save controller.state_dict()") from None
    if not isinstance(saved, dict) or not {"dimensions", "clock"} <= saved.keys():
        raise ValueError(f"{path}: is not the state_dict() of an AdaptiveController")
    try:
        layout = importer.layout_of(saved) if saved["format"] < FORMAT else Layout.of(saved)
        sizes = layout.sizes
        controller = AdaptiveController(
            sizes.dx,
            sizes.du,
            history=layout.history,
            context_dim=sizes.dc,
            memory=sizes.memory,
            batch=sizes.learners,
            dtype=dtype,
        )
        saved = {key: value for key, value in saved.items() if not key.startswith(SELECTOR)}
        controller.load_state_dict(saved)
    except KeyError as error:
        raise ValueError(f"{path}: is not a whole AdaptiveController: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return controller


def _member(policy: FrozenPolicy, batch: int, member: int | None) -> FrozenPolicy:
    if member is None and batch > 1:
        raise ValueError(f"holds a batch of {batch}: choose one with --member")
    index = integer("--member", member or 0, 0, batch - 1)
    return FrozenPolicy(
        policy.sizes, **{k: v[index].clone() for k, v in policy.state_dict().items()}
    )


def _onnx(
    policy: FrozenPolicy, about: dict[str, list[str]], setpoint: bool, applied: bool
) -> bytes:
    require("onnxscript", "onnx")
    sizes, zeros = policy.sizes, policy.law.new_zeros
    inputs: dict[str, Tensor] = {"x": zeros(sizes.dx), "state": policy.initial_state()}
    inputs |= {"context": zeros(sizes.context_dim)} if sizes.context_dim else {}
    inputs |= {"setpoint": zeros(sizes.dx)} if setpoint else {}
    inputs |= {"applied": zeros(sizes.du)} if applied else {}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # of torch's own deprecations
        program = torch.onnx.export(
            policy.eval(),
            kwargs=inputs,
            input_names=list(inputs),
            output_names=["u", "next_state"],
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    program.model.metadata_props.update({key: printable(text) for key, (text,) in about.items()})
    for node in program.model.graph:
        node.metadata_props.clear()  # which hold the paths of this machine's sources
    return program.model_proto.SerializeToString()
