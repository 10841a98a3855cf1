"""Compiles the kernels for real GPUs, which needs none. Run it with Triton's interpreter off.

    python offline_compiler.py TARGET [LAYOUT[:PASS,...] ...]

It prints each kernel's registers, and fails if one spills or takes too much shared memory.
"""

import re
import subprocess
import sys
import tempfile
import types

import torch
import triton
from triton.backends.compiler import GPUTarget

from layouts import LAYOUTS, block_of, passes_of
from torch_apda._kernels.triton import backend
from torch_apda._kernels.triton.backend import TritonBackend

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHARED_MEMORY = 48 * 1024  # what every one of them gives a program without being asked


def registers_and_spills(compiled):
    if "amdgcn" in compiled.asm:
        text, fields = compiled.asm["amdgcn"], (r"\.vgpr_count: +", r"\.vgpr_spill_count: +")
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            tool = triton.knobs.nvidia.cuobjdump.path
            text = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
        fields = "REG:", "STACK:"
    return [int(re.search(field + r"(\d+)", text)[1]) for field in fields]


@torch.no_grad()
def main(target, requests):
    driver = types.SimpleNamespace(
        get_current_target=lambda: TARGETS[target],
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )
    triton.runtime.driver.set_active(driver)
    seen, unfit, run = set(), [], triton.JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        compiled = run(kernel, *arguments, warmup=True, **options)
        if compiled.hash not in seen:
            seen.add(compiled.hash)
            registers, spills = registers_and_spills(compiled)
            sides = [axis.side for axis in arguments[-1].axes]
            line = f"{target} {name}: {compiled.name} {sides}, {registers} registers"
            print(line, f"SPILLS {spills}" * bool(spills), flush=True)
            if spills or compiled.metadata.shared > SHARED_MEMORY:
                unfit.append(line)

    triton.JITFunction.run = compile_only
    backend._run = lambda *arguments: None  # nothing runs, so nothing can be checked
    for request in requests or LAYOUTS:
        name, _, wanted = request.partition(":")
        for title, call in passes_of(name).items():
            if not wanted or title in wanted.split(","):
                block = block_of(name, torch.device("cpu"), title)
                block.backend = TritonBackend()
                call(block.backend.updates(block.variables, block.terms), block)
    assert seen
    assert not unfit, unfit


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
