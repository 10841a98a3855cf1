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

template <class T> struct Gated {
  const T *y, *gate;
  T operator[](Index i) const { return y[i] * gate[i]; }
  Gated operator+(Index offset) const { return {y + offset, gate + offset}; }
};

// A difference along an outer axis or its adjoint, on a run where all entries take the same one.
template <class T, class Source> struct Across {
  Source x;
  Index shift;
  T there, here;
  T operator[](Index i) const { return there * x[i + shift] - here * x[i]; }
};

// One axis's part of a tap. Its source starts at the cell, and can be read within `readable`.
template <class T> struct Along {
  T *out;
  const T *in;
  T factor;
  const Axis &axis;
  Cell cell;
  Range readable;

  Index far() const { return axis.stride * (axis.extent - 1); }
  Index first_with_last() const {
    return std::max(readable.begin + axis.stride - cell.begin, Index{0});
  }
  Index end_with_next() const {
    return std::min(cell.count, readable.end - axis.stride - cell.begin);
  }
};

template <class T, class Source> void add_difference(const Along<T> along, Source x) {
  T *const out = along.out;
  const T *const in = along.in, factor = along.factor;
  const Index stride = along.axis.stride, far = along.far(), end = along.end_with_next();
  VECTORISE
  for (Index i = 0; i < end; ++i) out[i] = in[i] + factor * (x[i + stride] - x[i]);
  if (along.axis.is_periodic) {
    at_edge(along.axis, far, along.cell,
            [=](Index i) { out[i] = in[i] + factor * (x[i - far] - x[i]); });
  } else {
    at_edge(along.axis, far, along.cell, [=](Index i) { out[i] = in[i]; });
  }
}

template <class T, class Source> void add_adjoint_difference(const Along<T> along, Source y) {
  T *const out = along.out;
  const T *const in = along.in, factor = along.factor;
  const Axis &axis = along.axis;
  const Cell cell = along.cell;
  const Index stride = axis.stride, far = along.far(), first = along.first_with_last();
  VECTORISE
  for (Index i = first; i < cell.count; ++i) out[i] = in[i] + factor * (y[i - stride] - y[i]);
  if (axis.is_periodic) {
    at_edge(axis, 0, cell, [=](Index i) { out[i] = in[i] + factor * (y[i + far] - y[i]); });
  } else {
    at_edge(axis, 0, cell, [=](Index i) { out[i] = in[i] - factor * y[i]; });
    at_edge(axis, far, cell, [=](Index i) { out[i] = in[i] + factor * y[i - stride]; });
  }
}

// It is its own adjoint, but for the edges: there its output is zero, and its adjoint's input.
template <bool is_adjoint, class T, class Source> void add_centred(const Along<T> along, Source x) {
  T *const out = along.out;
  const T *const in = along.in, factor = along.factor;
  const Axis &axis = along.axis;
  const Index stride = axis.stride, last = axis.extent - 1;
  const Index first = along.first_with_last(), end = along.end_with_next();
  VECTORISE
  for (Index i = first; i < end; ++i) {
    out[i] = in[i] + factor * ((x[i + stride] - x[i]) + (x[i - stride] - x[i]));
  }
  const auto mend = [&](Index k) {
    const auto counts = [&](Index step) {
      const Index centre = is_adjoint ? k + step : k;
      return T(axis.is_periodic || (0 < centre && centre < last));
    };
    const T before = counts(-1), here = 2 * counts(0), after = counts(1);
    const Index lap = axis.is_periodic ? along.far() : 0;
    const Index back = k > 0 ? -stride : lap, on = k < last ? stride : -lap;
    at_edge(axis, k * stride, along.cell, [=](Index i) {
      out[i] = in[i] + factor * (before * x[i + back] + after * x[i + on] - here * x[i]);
    });
  };
  mend(0), mend(last);
  if (is_adjoint && !axis.is_periodic) mend(1), mend(last - 1);
}

// The cell is cut where it meets the outer axis's edges.
template <bool is_adjoint, class T, class Source>
void add_mixed(const Along<T> inner, const Axis &outer, Source x) {
  const Index stride = outer.stride, far = stride * (outer.extent - 1), size = inner.readable.end;
  const T wraps = outer.is_periodic;
  for (Index done = 0; done < inner.cell.count;) {
    const Index begin = inner.cell.begin + done, phase = phase_of(begin, far + stride);
    const bool is_first = phase < stride, is_last = phase >= far;
    const Index end = is_first ? stride : is_last ? far + stride : far;
    const Cell run{begin, std::min(end - phase, inner.cell.count - done)};
    const bool meets_edge = is_adjoint ? is_first : is_last;
    const Index shift = (is_adjoint ? -1 : 1) * (!meets_edge         ? stride
                                                 : outer.is_periodic ? -far
                                                                     : 0);
    const Across<T, Source> source{x + done, shift, meets_edge ? wraps : 1, is_last ? wraps : 1};
    const Range readable{std::max(-shift, Index{0}), size - std::max(shift, Index{0})};
    const Along<T> along{inner.out + done, inner.in + done, inner.factor, inner.axis, run,
                         readable};
    if constexpr (is_adjoint) {
      add_adjoint_difference(along, source);
    } else {
      add_difference(along, source);
    }
    done += run.count;
  }
}

// `x` starts at the cell.
template <bool is_adjoint, class T, class Source>
void add_tap(T *out, const T *in, Source x, const Tap &tap, const Grid &grid, Cell cell) {
  const T factor = static_cast<T>(tap.factor);
  const auto along = [&](const Axis &axis) {
    return Along<T>{out, in, factor, axis, cell, {0, grid.size}};
  };
  if (tap.kind == Tap::second_difference) {
    const Axis &first = grid.axes[tap.axis], &second = grid.axes[tap.second_axis];
    if (first.stride == second.stride) return add_centred<is_adjoint>(along(first), x);
    const bool is_outer = first.stride > second.stride;
    return add_mixed<is_adjoint>(along(is_outer ? second : first), is_outer ? first : second, x);
  }
  if (tap.kind == Tap::difference) {
    if constexpr (is_adjoint) {
      return add_adjoint_difference(along(grid.axes[tap.axis]), x);
    } else {
      return add_difference(along(grid.axes[tap.axis]), x);
    }
  }
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) out[i] = in[i] + factor * x[i];
  if (tap.kind == Tap::value || grid.axes[tap.axis].is_periodic) return;
  const Axis &axis = grid.axes[tap.axis];
  at_edge(axis, along(axis).far(), cell, [=](Index i) { out[i] = in[i]; });
}

// Null if the term has no gates.
template <class T>
const T *gate_of(const Term<T> &term, const Tap &tap, const Grid &grid, Cell cell) {
  return term.gates ? term.gates + tap.gate * grid.size + cell.begin : nullptr;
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
    T *const sum = tap + 1 == end ? image : out;
    const T *const gate = gate_of(term, *tap, job.grid, cell);
    add_tap<false>(sum, gate ? scratch.zeros() : in, x, *tap, job.grid, cell);
    if (!gate) continue;
    VECTORISE
    for (Index i = 0; i < cell.count; ++i) sum[i] = in[i] + gate[i] * sum[i];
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
      if (const T *gate = gate_of(term, tap, job.grid, cell)) {
        add_tap<true>(out, in, Gated<T>{y, gate}, tap, job.grid, cell);
      } else {
        add_tap<true>(out, in, y, tap, job.grid, cell);
      }
      in = out;
      std::swap(out, other);
    }
  }
  return in;
}
