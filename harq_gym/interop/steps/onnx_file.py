"""Opening an ONNX (Open Neural Network Exchange) file with onnxruntime, and with suspicion.

A large model may keep its weights in other files, which it names itself. Those must lie in the
model's own folder, so that a stranger's graph cannot read anything else.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harq_gym._runtime import InputError

__all__ = ["needing_onnx", "parts_of"]

_ONLY_FATAL_LOGS = 4  # each error is raised as well, and its log line would repeat it


@contextmanager
def needing_onnx() -> Iterator[None]:
    """Import the libraries of the optional extra in this block, and a missing one is explained."""
    # onnxruntime would otherwise report its use to its maker, from the moment it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"ONNX files need the extra 'onnx' ({error}): pip install 'harq-gym[onnx]'"
        ) from None


def open_session(path: Path) -> Any:
    """Return onnxruntime's session for a file, on one thread of the CPU."""
    with needing_onnx():
        import onnx
        import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL_LOGS
    options.intra_op_num_threads = 1  # a policy is too small to gain from more
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        real_path = path.resolve()
        model = onnx.load_model_from_string(real_path.read_bytes())
        for part in parts_of(model):
            if isinstance(part, onnx.TensorProto):
                _check_external_data(part, path, real_path.parent)
        return onnxruntime.InferenceSession(real_path, options, ["CPUExecutionProvider"])
    except InputError:
        raise
    except Exception as error:  # someone else's file can fail in any way at all
        raise InputError(f"{path} is damaged, or cannot be read as ONNX: {error}") from error


def parts_of(message: Any) -> Iterator[Any]:
    """Yield a model and all its parts, however deep in functions or subgraphs they lie."""
    yield message
    for field, value in message.ListFields():
        if field.message_type:
            children = [value] if hasattr(value, "ListFields") else value
            for child in children:
                yield from parts_of(child)


def _check_external_data(tensor: Any, path: Path, folder: Path) -> None:
    locations = [entry.value for entry in tensor.external_data if entry.key == "location"]
    for location in locations:
        target = (folder / location).resolve()  # which follows any symbolic link
        if not target.is_relative_to(folder):
            raise InputError(
                f"{path} keeps weights in {location!r}, outside its own folder, and they are not "
                "read from there; save the model with its weights inside it or beside it"
            )
        if not target.is_file():
            raise InputError(f"{path} keeps weights in {location!r}, and there is no such file")
