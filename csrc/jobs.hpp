// What the kernels are asked to do. Python passes records whose fields have the same names,
// and arguments.hpp has checked every size before a job gets here.
#pragma once

#include <array>
#include <cstddef>
#include <optional>
#include <vector>

namespace apda {

using Index = std::ptrdiff_t;

// One number for every entry, or else an array.
template <class T> struct Values {
  const T *entries = nullptr;
  T constant = 0;
};

struct Axis {
  Index stride, extent;
  bool is_periodic;
};

// A contiguous tensor as real numbers: [slab][channel][slab_size]. Only channels that share a
// length and lie far apart count as channels; adjacent ones are a term's `width`.
struct Grid {
  Index size, channels, slab_size;
  std::vector<Axis> axes;
};

// A tensor as [outer][rows][between][columns], whose groups span `rows` and `columns`.
struct Groups {
  Index outer, rows, between, columns;
  bool is_entrywise;
};

// A bound on each group's length, its sum, or the sum of its moduli.
template <class T> struct Set {
  enum Kind { ball, simplex, l1_ball, kinds };
  Index kind;
  Groups groups;
  Values<T> bound;
};

template <class T> struct Projection {
  T *x;
  Set<T> set;
  int threads;
};

// A tensor that is optimised: `planes` copies of the grid. A pass uses some of these arrays only.
template <class T> struct Variable {
  Index planes;
  T *value, *previous, *previous_gradient, *point, *extrapolation;
  const T *gradient;
  const T *direction;  // the gradient plus A^T y of terms that have no kernel, if there are any
  T tau;
  Values<T> metric, low, high, threshold;  // each for one plane
  T *threshold_dual;                       // null if there is no L1 penalty on the variable
  std::optional<Set<T>> set;
};

// One summand of a linear operator's output.
struct Tap {
  // A value inside is zero at the axis's far edge. A second difference is centred if its two axes
  // are the same, and else the difference along one of that along the other.
  enum Kind { difference, value, value_inside, second_difference, kinds };
  Kind kind;
  Index component, variable, plane, axis, second_axis, gate;
  double factor;
};

// radius * |A x| summed over groups, or its Huber form if delta > 0.
template <class T> struct Term {
  std::vector<Tap> taps;
  Index components;
  bool joins_components, joins_channels;
  Index width;  // adjacent entries in a group
  T delta, sigma;
  T bound;  // on the sum of the lengths, in place of the radius; negative if there is none
  Values<T> radius, metric;
  const T *gates;  // copies of the grid, of which one multiplies each tap; or null
  T *y, *extrapolated;
  const T *start;  // where a dual step starts from, if not from y

  // The taps are in the order of their components.
  std::array<const Tap *, 2> taps_of(Index component) const {
    const Tap *begin = taps.data(), *const last = begin + taps.size();
    while (begin != last && begin->component < component) ++begin;
    const Tap *end = begin;
    while (end != last && end->component == component) ++end;
    return {begin, end};
  }
};

// A walk over a grid.
template <class T> struct Pass {
  Grid grid;
  std::vector<Variable<T>> variables;
  std::vector<Term<T>> terms;
  int threads;
  T theta;                 // the weight of the extrapolation
  std::vector<T> momenta;  // one for each sweep
};

using Sums = std::array<double, 6>;

template <class T> struct Secant {
  const T *x, *previous, *gradient, *previous_gradient, *metric;
  Index size, metric_size;
  int threads;
};

template <class T> struct Dot {
  const T *first, *second;
  Index size;
  int threads;
};

template <class T> struct Wavelet {
  T *output, *scratch;
  const T *input;
  std::vector<T> filters;  // the low-pass filter, then the high-pass one
  Index size, taps, width, levels;
  std::vector<Index> shape;  // of the transformed axes
  bool is_inverse;
  int threads;
};

template <class T> struct Averaging {
  T length, floor, gradient_weight, square_weight, anchor_weight, recency;
};

// One real variable and its running means.
template <class T> struct Moments {
  Index size;
  std::vector<Index> sizes;  // of its members
  std::vector<Averaging<T>> members;
  T *value, *previous, *previous_gradient, *mean_gradient, *mean_square, *anchor, *threshold_dual;
  const T *gradient;
  T *direction, *metric, *point;  // null unless a term with an operator finishes the step
  T tau;
  Values<T> low, high, threshold;
  std::optional<Groups> groups;  // if there are any, the threshold has an entry for each
  T delta;                       // Huber's
  bool has_prox;
  int threads;
};

// (left * weights) right^T. The left rows take the rows of weights in turn, if there are any.
template <class T> struct Products {
  T *output;
  const T *left, *right, *weights;
  Index size, left_rows, right_rows, weight_rows;
  int threads;
};

// The kernels for one precision and one instruction set.
template <class T> struct Kernels {
  Sums (*secant)(const Secant<T> &);
  double (*dot)(const Dot<T> &);
  void (*primal_dual)(const Pass<T> &);
  void (*sweep)(const Pass<T> &);
  void (*solve_lines)(const Pass<T> &);
  double (*level_regions)(const Pass<T> &);
  Sums (*prox_sums)(const Pass<T> &);
  void (*extrapolate)(const Pass<T> &);
  void (*ascend)(const Pass<T> &);
  void (*adjoint)(const Pass<T> &);
  double (*penalty)(const Pass<T> &);
  void (*wavelet)(const Wavelet<T> &);
  std::vector<Sums> (*moment_sums)(const Moments<T> &);
  void (*moment_step)(const Moments<T> &);
  void (*products)(const Products<T> &);
  void (*projection)(const Projection<T> &);
};

struct InstructionSet {
  const char *name;
  Kernels<float> singles;
  Kernels<double> doubles;
};

// Each gives null where the compiler or the processor lacks those instructions.
const InstructionSet *portable_kernels();
const InstructionSet *avx2_kernels();
const InstructionSet *avx512_kernels();

}  // namespace apda
