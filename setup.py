"""Builds the optional C++ kernels. The package's metadata is in pyproject.toml.

If the build fails the install still succeeds, unless APDA_REQUIRE_KERNELS is set. That also turns
the compiler's warnings into errors.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

IS_REQUIRED = bool(os.environ.get("APDA_REQUIRE_KERNELS"))
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # the kernels are built on it

# No flag here may assume finite numbers, which would hide a NaN gradient. -fopenmp-simd only
# marks loops, and links no runtime. At -O3, GCC 12 fails to vectorise the dual step.
GNU_FLAGS = ["-std=c++17", "-O2", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
GNU_FLAGS += ["-fno-wrapv", "-fvisibility=hidden", "-g0", "-Wall", "-Wextra"]
GNU_FLAGS += ["-Werror"] * IS_REQUIRED


class BuildKernels(build_ext):
    def build_extension(self, extension):
        is_msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = ["/std:c++17", "/O2", "/EHsc"] if is_msvc else GNU_FLAGS
        if not is_msvc:
            extension.extra_link_args = ["-pthread"]
            self.compiler.compile = in_parallel(self.compiler.compile)
        super().build_extension(extension)


def in_parallel(compile_sources):
    def compile_each(sources, *arguments, **options):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            built = pool.map(
                lambda source: compile_sources([source], *arguments, **options), sources
            )
            return [path for paths in built for path in paths]

    return compile_each


def sources(pattern):
    return sorted(path.as_posix() for path in Path("csrc").rglob(pattern))


KERNELS = Extension(
    "torch_apda._kernels.cpp._compiled",
    sources("*.cpp"),
    depends=sources("*.hpp"),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    libraries=["dl"] if os.name == "posix" else [],
    py_limited_api=True,
    optional=not IS_REQUIRED,
)

setup(
    ext_modules=[KERNELS] if HAS_STABLE_ABI else [],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if HAS_STABLE_ABI else {},
)
