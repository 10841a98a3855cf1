"""Run the README's example on an installed copy, which has the kernels only with --fused."""

import re
import sys
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
names, is_fused = {}, "--fused" in sys.argv
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for block in re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M
    ):
        exec(block, names)

package = Path(sys.modules["torch_apda"].__file__).resolve().parent
assert ROOT not in package.parents, f"{package} is the checkout's, not an installed copy"
assert (package / "py.typed").exists()
assert names["optimizer"].fused == is_fused
assert sum("C++17 compiler" in str(warning.message) for warning in caught) == (not is_fused)
