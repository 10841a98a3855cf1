// An operator and its adjoint on one cell, a tap at a time: out = in + tap.
//
// Each tap first treats the whole cell as interior, and then mends the entries at the axis's edges.

// Call mend(i) for each entry of the cell that lies `offset` past the start of a line's period.
template <class Mend> void at_edge(const Axis &axis, Index offset, Cell cell, Mend mend) {
  const Index period = axis.stride * axis.extent;
  Index start = offset - phase_of(cell.begin, period);
  if (axis.stride == 1) {
    for (start += start < 0 ? period : 0; start < cell.count; start += period) mend(start);
    return;
  }
  for (; start < cell.count; start += period) {
    const Index end = std::min(start + axis.stride, cell.count);
    for (Index i = std::max(start, Index{0}); i < end; ++i) mend(i);
  }
}

template <class T> struct Plain {
  const T *x;
  T operator[](Index i) const { return x[i]; }
  static Plain of(const T *row) { return {row}; }
  Plain operator+(Index offset) const { return {x + offset}; }
};

template <class T> struct Extrapolated {
  const T *x, *previous;
  T theta;
  T operator[](Index i) const { return x[i] + theta * (x[i] - previous[i]); }
  static Extrapolated of(const T *row) { return {row, row, 0}; }
  Extrapolated operator+(Index offset) const { return {x + offset, previous + offset, theta}; }
};

// `x` starts at the cell.
template <class T, class Source>
void add_tap(T *out, const T *in, Source x, const Tap &tap, const Grid &grid, Cell cell) {
  const T factor = static_cast<T>(tap.factor);
  if (tap.kind != Tap::difference) {
    VECTORISE
    for (Index i = 0; i < cell.count; ++i) out[i] = in[i] + factor * x[i];
    if (tap.kind == Tap::value) return;
  }
  const Axis &axis = grid.axes[tap.axis];
  const Index stride = axis.stride, far = stride * (axis.extent - 1);
  if (tap.kind == Tap::difference) {
    const Index inside = std::min(cell.count, grid.size - stride - cell.begin);
    VECTORISE
    for (Index i = 0; i < inside; ++i) out[i] = in[i] + factor * (x[i + stride] - x[i]);
  }
  if (!axis.is_periodic) {
    at_edge(axis, far, cell, [=](Index i) { out[i] = in[i]; });
  } else if (tap.kind == Tap::difference) {
    at_edge(axis, far, cell, [=](Index i) { out[i] = in[i] + factor * (x[i - far] - x[i]); });
  }
}

template <class T>
void add_adjoint_tap(T *out, const T *in, const T *y, const Tap &tap, const Grid &grid, Cell cell) {
  if (tap.kind != Tap::difference) return add_tap(out, in, Plain<T>{y}, tap, grid, cell);
  const T factor = static_cast<T>(tap.factor);
  const Axis &axis = grid.axes[tap.axis];
  const Index stride = axis.stride, far = stride * (axis.extent - 1);
  const Index first = std::max(stride - cell.begin, Index{0});
  VECTORISE
  for (Index i = first; i < cell.count; ++i) out[i] = in[i] + factor * (y[i - stride] - y[i]);
  if (axis.is_periodic) {
    at_edge(axis, 0, cell, [=](Index i) { out[i] = in[i] + factor * (y[i + far] - y[i]); });
  } else {
    at_edge(axis, 0, cell, [=](Index i) { out[i] = in[i] - factor * y[i]; });
    at_edge(axis, far, cell, [=](Index i) { out[i] = in[i] + factor * y[i - stride]; });
  }
}

inline Cell in_channel(const Grid &grid, Cell cell, Index channel) {
  return {cell.begin + channel * grid.slab_size, cell.count};
}

// Fill one of the scratch's image rows, which go by channel and then component, with A x.
template <class T, class SourceOf>
const T *apply(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Index row, Cell first,
               Scratch<T> &scratch) {
  const Cell cell = in_channel(job.grid, first, row / term.components);
  const auto [begin, end] = term.taps_of(row % term.components);
  T *image = scratch.image(row);
  if (begin == end) std::fill_n(image, cell.count, T{0});
  T *out = scratch.spare(scratch.ping), *other = scratch.spare(scratch.pong);
  const T *in = scratch.zeros();
  for (const Tap *tap = begin; tap != end; ++tap, in = out, std::swap(out, other)) {
    const auto x =
        source_of(job.variables[tap->variable]) + (tap->plane * job.grid.size + cell.begin);
    add_tap(tap + 1 == end ? image : out, in, x, *tap, job.grid, cell);
  }
  return image;
}

// Return gradient + A^T y for one plane of a variable, on a cell in one channel.
template <class T, class DualOf>
const T *gradient_plus_adjoint(const Pass<T> &job, Index index, Index plane, DualOf dual_of,
                               Cell cell, Scratch<T> &scratch) {
  const Index size = job.grid.size;
  const T *gradient = job.variables[index].direction;
  const T *in = gradient ? gradient + plane * size + cell.begin : scratch.zeros();
  T *out = scratch.spare(scratch.ping), *other = scratch.spare(scratch.pong);
  for (const Term<T> &term : job.terms) {
    for (const Tap &tap : term.taps) {
      if (tap.variable != index || tap.plane != plane) continue;
      const T *y = dual_of(term) + tap.component * size + cell.begin;
      add_adjoint_tap(out, in, y, tap, job.grid, cell);
      in = out;
      std::swap(out, other);
    }
  }
  return in;
}
