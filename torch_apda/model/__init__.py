"""The parts of `f(x) + h(x) + sum_i g_i(A_i x)`: variables, and terms with their duals."""
