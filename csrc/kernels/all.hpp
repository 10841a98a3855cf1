// Every kernel. This is compiled once for each instruction set, inside a namespace of that name.

// clang-format off
#include "sums.hpp"
#include "cells.hpp"
#include "vectors.hpp"
#include "taps.hpp"
#include "inline_taps.hpp"
#include "planes.hpp"
#include "duals.hpp"
#include "sets.hpp"
#include "steps.hpp"
#include "moments.hpp"
#include "groups.hpp"
#include "lines.hpp"
#include "regions.hpp"
#include "wavelets.hpp"
// clang-format on

template <class T>
constexpr Kernels<T> table{secant<T>,      dot<T>,           primal_dual<T>, sweep<T>,
                           solve_lines<T>, level_regions<T>, prox_sums<T>,   extrapolate<T>,
                           ascend<T>,      adjoint<T>,       penalty<T>,     wavelet<T>,
                           moment_sums<T>, moment_step<T>,   products<T>,    projection<T>};
