// Taps as expressions, so that a pass can apply several within its own loop. That halves the cost
// of a cell, but cannot wrap round or touch an array's ends: there `taps.hpp` takes over.

template <class T, class Source> struct InlineTap {
  Source x;
  const T *inside;
  Index shift;
  T factor, keep;  // `keep` is 1 for a difference, and 0 for a value
  T operator[](Index i) const { return factor * inside[i] * (x[i + shift] - keep * x[i]); }
};

template <class T> struct InlineAdjointTap {
  const T *y, *y_before, *inside, *inside_before;
  T factor, keep;
  T operator[](Index i) const {
    return factor * (inside_before[i] * y_before[i] - keep * inside[i] * y[i]);
  }
};

// The rows of A x that share their lengths, each the sum of `per_row` taps.
template <Index row_count, Index per_row, class T, class Source> struct Image {
  static constexpr Index rows = row_count;
  static constexpr bool is_uniform = false;
  InlineTap<T, Source> taps[rows * per_row];

  template <Index row> T at(Index i) const {
    if constexpr (row >= rows) {
      return 0;
    } else if constexpr (per_row == 1) {
      return taps[row][i];
    } else {
      return taps[2 * row][i] + taps[2 * row + 1][i];
    }
  }
};

// Null if an inline tap cannot express it on this cell.
template <class T>
const T *inside_of(const Term<T> &term, const Tap &tap, const Grid &grid, Cell cell,
                   const Scratch<T> &scratch) {
  if (tap.kind == Tap::second_difference) return nullptr;
  const T *row =
      tap.kind == Tap::value ? scratch.interior.ones() : scratch.interior.row(tap.axis, cell);
  return row && term.gates ? gate_of(term, tap, grid, cell) : row;
}

// The image on rows from `first_row` on. A row that inline taps cannot express is worked out
// beforehand.
template <Index rows, Index per_row, class T, class SourceOf>
auto image_of(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Index first_row,
              Cell first, Scratch<T> &scratch) {
  using Source = decltype(source_of(job.variables[0]));
  const auto whole = [&](const T *row) {
    return InlineTap<T, Source>{Source::of(row), scratch.interior.ones(), 0, 1, 0};
  };
  const Index channel = first_row < term.components ? 0 : first_row / term.components;
  const Cell cell = in_channel(job.grid, first, channel);
  Image<rows, per_row, T, Source> image;
  for (Index k = 0; k < rows; ++k) {
    InlineTap<T, Source> *const taps = image.taps + k * per_row;
    const auto [begin, end] = term.taps_of(first_row + k - channel * term.components);
    bool fits = end - begin <= per_row;
    Index count = 0;
    for (const Tap *tap = begin; fits && tap != end; ++tap) {
      const bool is_difference = tap->kind == Tap::difference;
      const Index shift = is_difference ? job.grid.axes[tap->axis].stride : 0;
      const T *inside = inside_of(term, *tap, job.grid, cell, scratch);
      const auto x =
          source_of(job.variables[tap->variable]) + (tap->plane * job.grid.size + cell.begin);
      taps[count++] = {x, inside, shift, static_cast<T>(tap->factor), T(is_difference)};
      fits = inside && cell.begin + cell.count + shift <= job.grid.size;
    }
    if (!fits)
      taps[0] = whole(apply(job, term, source_of, first_row + k, first, scratch)), count = 1;
    while (count < per_row) taps[count++] = whole(scratch.zeros());
  }
  return image;
}

// gradient + A^T y for one plane of a variable, as `start` plus `count` taps.
template <class T> struct Direction {
  static constexpr Index most_taps = 4;
  const T *start;
  Index count;
  InlineAdjointTap<T> taps[most_taps];
};

template <Index count, class T> struct KnownDirection : Direction<T> {
  static constexpr bool is_uniform = false;
  template <Index end = count> T at(Index i) const {
    if constexpr (end == 0) {
      return this->start[i];
    } else {
      return at<end - 1>(i) + this->taps[end - 1][i];
    }
  }
};

template <class T, class DualOf>
Direction<T> direction_of(const Pass<T> &job, Index index, Index plane, DualOf dual_of, Cell cell,
                          Scratch<T> &scratch) {
  const Index size = job.grid.size;
  const T *gradient = job.variables[index].direction;
  Direction<T> found;
  found.start = gradient ? gradient + plane * size + cell.begin : scratch.zeros(), found.count = 0;
  for (const Term<T> &term : job.terms) {
    for (const Tap &tap : term.taps) {
      if (tap.variable != index || tap.plane != plane) continue;
      const bool is_difference = tap.kind == Tap::difference;
      const Index shift = is_difference ? job.grid.axes[tap.axis].stride : 0;
      const T *inside = inside_of(term, tap, job.grid, cell, scratch), *inside_before = nullptr;
      if (cell.begin >= shift)
        inside_before = inside_of(term, tap, job.grid, {cell.begin - shift, cell.count}, scratch);
      if (!inside || !inside_before || found.count == found.most_taps) {
        found.start = gradient_plus_adjoint(job, index, plane, dual_of, cell, scratch),
        found.count = 0;
        return found;
      }
      const T *y = dual_of(term) + tap.component * size + cell.begin;
      found.taps[found.count++] = {
          y, y - shift, inside, inside_before, static_cast<T>(tap.factor), T(is_difference)};
    }
  }
  return found;
}
