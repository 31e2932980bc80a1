"""The one Nipype interface: it calls a function with its upstream bundles and saves the product."""

import hashlib
import json
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    DynamicTraitedSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from qsmprep import __version__
from qsmprep.errors import DataError, OutputError, QsmprepError
from qsmprep.interfaces.bundle import Bundle
from qsmprep.interfaces.heap import reusing_memory
from qsmprep.physics.fourier import use_threads

_FAULT = re.compile(r"qsmprep-fault (\[.*\])")


def _described(value: Any) -> Any:
    if isinstance(value, Path) and value.is_file():
        status = value.stat()
        return [str(value), status.st_size, status.st_mtime_ns]
    if is_dataclass(value):
        return {entry.name: getattr(value, entry.name) for entry in fields(value)}
    return str(value)


def fingerprint(value: Any) -> str:
    """Changes with the value, with the size or date of any file in it, and with the release."""
    return hashlib.sha256(json.dumps([__version__, value], default=_described).encode()).hexdigest()


def fault_in(traceback: str) -> QsmprepError | None:
    """A step's own sentence, recovered from the text that is all a Nipype plugin passes back."""
    if not (match := _FAULT.search(traceback)):
        return None
    code, message = json.loads(match[1])
    return (OutputError if code == OutputError.exit_code else DataError)(message)


class _StepInputs(DynamicTraitedSpec, BaseInterfaceInputSpec):
    function = traits.Str(mandatory=True, hash_files=False, desc="module:name")
    key = traits.Str(
        mandatory=True, hash_files=False, desc="fingerprint of the options, which stands for them in the cache"
    )
    options = traits.Any(nohash=True)
    source_file = traits.Str(nohash=True, desc="the file that a fault is blamed on")
    threads = traits.Int(1, usedefault=True, nohash=True)
    # Unhashed, so that a CPU job finds what a GPU job computed.
    use_gpu = traits.Bool(False, usedefault=True, nohash=True)
    device = traits.Str(nohash=True)


class _StepOutputs(TraitedSpec):
    product = File(exists=True)


class Step(SimpleInterface):
    input_spec = _StepInputs
    output_spec = _StepOutputs

    def __init__(self, sources: list[str], **inputs: Any) -> None:
        super().__init__(**inputs)
        self._sources = sources
        for name in sources:
            self.inputs.add_trait(name, traits.Any)
            self.inputs.trait_set(trait_change_notify=False, **{name: traits.Undefined})

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        function = resolve_name(inputs.function)
        use_threads(inputs.threads)
        bundles = {name: Bundle(Path(getattr(inputs, name))) for name in self._sources}
        placement = {"device": inputs.device} if inputs.device else {}
        try:
            with reusing_memory():
                product = function(**bundles, **inputs.options, **placement)
            self._results["product"] = str(product.save(Path(runtime.cwd)))
        except (QsmprepError, MemoryError) as error:
            message = (
                "there is not enough memory; ask for more, or lower --nprocs"
                if isinstance(error, MemoryError)
                else str(error)
            )
            # The science knows no file names, and leaves its sentence open for one.
            if not message.endswith("."):
                message = f"{inputs.source_file}: {message}."
            raise RuntimeError(f"qsmprep-fault {json.dumps([getattr(error, 'exit_code', 0), message])}") from None
        return runtime
