"""The code that runs on the device. Each kernel's twin is a method of `Updates`.

Names in capitals are known at compile time. Triton reads the annotations, and knows only its own
types and named tuples; so an argument that may be `None` has its type when it is present.
Before 3.7, `static_range` needs a plan's numbers wrapped in `constexpr`.
`maxnreg` is an option of NVIDIA's compiler, which AMD's accepts only as a kernel's parameter.
"""
