// What a regularizer does with the image rows of one cell: a dual step, its value, and its gap.

// The factor that turns y + step A x, of this length, into the next y. Huber's `softness` is
// step * delta.
template <class T> T clip_factor(T length, T radius, T softness) {
  const T least = radius + softness + std::numeric_limits<T>::min();
  return radius / (length > least ? length : least);
}

// Huber's function of a length; the length itself if delta is 0.
template <class T> T huber(T length, T delta, T inverse_delta) {
  return length < delta ? length * length * inverse_delta / 2 : length - delta / 2;
}

template <Index count, class T> T length_of(T a, T b, T c, T d) {
  if constexpr (count == 1) return std::abs(a);
  if constexpr (count == 2) return std::sqrt(a * a + b * b);
  return std::sqrt(a * a + b * b + c * c + d * d);
}

// The image rows that share their lengths: `count` of them, a `stride` apart.
struct Group {
  Index first, count, stride;
};

template <class T, class Visit>
void each_group(const Grid &grid, const Term<T> &term, Visit visit) {
  const Index components = term.components, rows = components * grid.channels;
  if (term.joins_components) {
    const Index count = term.joins_channels ? rows : components;
    for (Index row = 0; row < rows; row += count) visit(Group{row, count, 1});
  } else if (term.joins_channels) {
    for (Index row = 0; row < components; ++row) visit(Group{row, grid.channels, components});
  } else {
    for (Index row = 0; row < rows; ++row) visit(Group{row, 1, 1});
  }
}

// Where an image row's entries are: in the grid, and in a dual array.
struct Place {
  Index in_grid, in_dual;
};

template <class T> Place place_of(const Grid &grid, const Term<T> &term, Cell cell, Index row) {
  const Index channel = row < term.components ? 0 : row / term.components;
  const Index begin = cell.begin + channel * grid.slab_size;
  return {begin, (row - channel * term.components) * grid.size + begin};
}

// Replace each run of `width` squares by its sum.
template <class T> void share_within(T *squares, Index count, Index width) {
  if (width == 2) {
    VECTORISE
    for (Index i = 0; i < count / 2; ++i) squares[2 * i] = squares[2 * i + 1] += squares[2 * i];
  } else if (width == 3) {
    VECTORISE
    for (Index i = 0; i < count / 3; ++i) {
      squares[3 * i] = squares[3 * i + 1] = squares[3 * i + 2] +=
          squares[3 * i] + squares[3 * i + 1];
    }
  } else {
    for (T *run = squares; run < squares + count; run += width) {
      std::fill_n(run, width, std::accumulate(run, run + width, T{0}));
    }
  }
}

// Each entry's group's squared length.
template <class T>
const T *group_squares(const Term<T> &term, Group group, Index count, Scratch<T> &scratch) {
  T *squares = scratch.spare(scratch.squares);
  for (Index k = 0; k < group.count; ++k) {
    const T *v = scratch.image(group.first + k * group.stride),
            *sum = k ? squares : scratch.zeros();
    VECTORISE
    for (Index i = 0; i < count; ++i) squares[i] = sum[i] + v[i] * v[i];
  }
  if (term.width > 1) share_within(squares, count, term.width);
  return squares;
}

template <class T, class SourceOf>
void apply_group(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Group group,
                 Cell cell, Scratch<T> &scratch) {
  for (Index k = 0; k < group.count; ++k) {
    apply(job, term, source_of, group.first + k * group.stride, cell, scratch);
  }
}

// For each group call small(its first row, its Image), if it is a few components at one entry;
// or else large(group), with A x in the image rows.
template <class T, class SourceOf, class Small, class Large>
void each_image(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Cell cell,
                Scratch<T> &scratch, Small small, Large large) {
  const bool has_sums = Index(term.taps.size()) > term.components;
  each_group(job.grid, term, [&](Group group) {
    const Index row = group.first, rows = term.width == 1 && !term.joins_channels ? group.count : 0;
    if (rows == 1) {
      small(row, image_of<1, 1>(job, term, source_of, row, cell, scratch));
    } else if (rows == 2 && !has_sums) {
      const auto image = image_of<2, 1>(job, term, source_of, row, cell, scratch);
      as_plane(image, term, scratch, [&](const auto &form) { small(row, form); });
    } else if (rows == 2) {
      small(row, image_of<2, 2>(job, term, source_of, row, cell, scratch));
    } else if (rows == 3) {
      small(row, image_of<3, 1>(job, term, source_of, row, cell, scratch));
    } else if (rows == 4) {
      small(row, image_of<4, 2>(job, term, source_of, row, cell, scratch));
    } else {
      apply_group(job, term, source_of, group, cell, scratch);
      large(group);
    }
  });
}

// Store a new dual entry, and with momentum the point beyond it that the next sweep starts from.
template <bool has_momentum, class T>
void keep(T *y, T *extrapolated, Index i, T next, T momentum) {
  if constexpr (has_momentum) extrapolated[i] = next + momentum * (next - y[i]);
  y[i] = next;
}

template <bool has_momentum, class T, class Image>
void ascend_small(const Pass<T> &job, const Term<T> &term, const T *start, T momentum, Index row,
                  const Image image, Cell cell, Scratch<T> &scratch) {
  constexpr Index rows = Image::rows;
  const Place place = place_of(job.grid, term, cell, row);
  const auto radius = row_of<Image>(scratch, scratch.radius, term.radius, place.in_grid);
  const auto metric = row_of<Image>(scratch, scratch.dual_metric, term.metric, place.in_grid);
  const T *from = start + place.in_dual, sigma = term.sigma, delta = term.delta;
  T *y = term.y + place.in_dual,
    *extrapolated = has_momentum ? term.extrapolated + place.in_dual : nullptr;
  const Index size = job.grid.size;
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) {
    const T step = sigma * metric[i], a = from[i] + step * image.template at<0>(i);
    const T b = rows > 1 ? from[i + size] + step * image.template at<1>(i) : 0;
    const T c = rows > 2 ? from[i + 2 * size] + step * image.template at<2>(i) : 0;
    const T d = rows > 3 ? from[i + 3 * size] + step * image.template at<3>(i) : 0;
    const T factor = clip_factor(length_of<rows>(a, b, c, d), radius[i], step * delta);
    keep<has_momentum>(y, extrapolated, i, a * factor, momentum);
    if (rows > 1) keep<has_momentum>(y, extrapolated, i + size, b * factor, momentum);
    if (rows > 2) keep<has_momentum>(y, extrapolated, i + 2 * size, c * factor, momentum);
    if (rows > 3) keep<has_momentum>(y, extrapolated, i + 3 * size, d * factor, momentum);
  }
}

template <bool has_momentum, class T>
void ascend_large(const Pass<T> &job, const Term<T> &term, const T *start, T momentum, Group group,
                  Cell cell, Scratch<T> &scratch) {
  const Index in_grid = place_of(job.grid, term, cell, group.first).in_grid;
  const T *radius = scratch.row(scratch.radius, term.radius, in_grid);
  const T *metric = scratch.row(scratch.dual_metric, term.metric, in_grid);
  const T sigma = term.sigma, delta = term.delta;
  for (Index k = 0, row = group.first; k < group.count; ++k, row += group.stride) {
    const T *from = start + place_of(job.grid, term, cell, row).in_dual;
    T *v = scratch.image(row);
    VECTORISE
    for (Index i = 0; i < cell.count; ++i) v[i] = from[i] + sigma * metric[i] * v[i];
  }
  const T *squares = group_squares(term, group, cell.count, scratch);
  T *factors = scratch.spare(scratch.factors);
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) {
    factors[i] = clip_factor(std::sqrt(squares[i]), radius[i], sigma * metric[i] * delta);
  }
  for (Index k = 0, row = group.first; k < group.count; ++k, row += group.stride) {
    const Index in_dual = place_of(job.grid, term, cell, row).in_dual;
    T *y = term.y + in_dual, *extrapolated = has_momentum ? term.extrapolated + in_dual : nullptr;
    const T *v = scratch.image(row);
    VECTORISE
    for (Index i = 0; i < cell.count; ++i)
      keep<has_momentum>(y, extrapolated, i, v[i] * factors[i], momentum);
  }
}

// y = prox(start + sigma A x).
template <bool has_momentum, class T, class SourceOf>
void ascend_cell(const Pass<T> &job, const Term<T> &term, SourceOf source_of, const T *start,
                 T momentum, Cell cell, Scratch<T> &scratch) {
  each_image(
      job, term, source_of, cell, scratch,
      [&](Index row, const auto &image) {
        ascend_small<has_momentum>(job, term, start, momentum, row, image, cell, scratch);
      },
      [&](Group group) {
        ascend_large<has_momentum>(job, term, start, momentum, group, cell, scratch);
      });
}

// The regularizer's value on a group. The `factors` row then turns the image into its gradient.
template <class T>
double group_value(const Term<T> &term, Group group, const T *radius, Index count,
                   Scratch<T> &scratch) {
  const T *squares = group_squares(term, group, count, scratch), delta = term.delta;
  const T inverse_delta = delta > 0 ? 1 / delta : 0;
  T *factors = scratch.spare(scratch.factors);
  double value = 0;
  VECTORISE_SUMS(value)
  for (Index i = 0; i < count; ++i) {
    const T length = std::sqrt(squares[i]);
    value += radius[i] * huber(length, delta, inverse_delta);
    factors[i] = length > 0 ? radius[i] / (length > delta ? length : delta) : 0;
  }
  return value / term.width;
}

// The term's value on a cell. If it has a `y`, that gets a subgradient, zero where A x is.
template <class T, class SourceOf>
double value_of(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Cell cell,
                Scratch<T> &scratch) {
  double value = 0;
  each_group(job.grid, term, [&](Group group) {
    apply_group(job, term, source_of, group, cell, scratch);
    const Index in_grid = place_of(job.grid, term, cell, group.first).in_grid;
    const T *radius = scratch.row(scratch.radius, term.radius, in_grid);
    value += group_value(term, group, radius, cell.count, scratch);
    const T *factors = scratch.spare(scratch.factors);
    for (Index k = 0, row = group.first; term.y && k < group.count; ++k, row += group.stride) {
      T *y = term.y + place_of(job.grid, term, cell, row).in_dual;
      const T *image = scratch.image(row);
      VECTORISE
      for (Index i = 0; i < cell.count; ++i) y[i] = image[i] * factors[i];
    }
  });
  return value;
}

// g(A x) - <A x, y> on a small group. The two cancel entry by entry, before any sum can round.
template <class T, class Image>
T excess_of(const Pass<T> &job, const Term<T> &term, Index row, const Image image, Cell cell,
            Scratch<T> &scratch) {
  constexpr Index rows = Image::rows;
  const Place place = place_of(job.grid, term, cell, row);
  const T *radius = scratch.row(scratch.radius, term.radius, place.in_grid);
  const T *y = term.y + place.in_dual, delta = term.delta,
          inverse_delta = delta > 0 ? 1 / delta : 0;
  const Index size = job.grid.size;
  T excess = 0;
  VECTORISE_SUMS(excess)
  for (Index i = 0; i < cell.count; ++i) {
    const T a = image.template at<0>(i), b = image.template at<1>(i);
    const T c = image.template at<2>(i), d = image.template at<3>(i);
    T here = radius[i] * huber(length_of<rows>(a, b, c, d), delta, inverse_delta) - a * y[i];
    if (rows > 1) here -= b * y[i + size];
    if (rows > 2) here -= c * y[i + 2 * size];
    if (rows > 3) here -= d * y[i + 3 * size];
    excess += here;
  }
  return excess;
}

// The Fenchel gap g(A x) + g*(y) - <A x, y>, and |y|^2 / sigma in the metric.
template <class T, class SourceOf>
std::array<double, 2> gap_of(const Pass<T> &job, const Term<T> &term, SourceOf source_of, Cell cell,
                             Scratch<T> &scratch) {
  double gap = 0, size = 0;
  each_image(
      job, term, source_of, cell, scratch,
      [&](Index row, const auto &image) { gap += excess_of(job, term, row, image, cell, scratch); },
      [&](Group group) {
        const Index in_grid = place_of(job.grid, term, cell, group.first).in_grid;
        const T *radius = scratch.row(scratch.radius, term.radius, in_grid);
        gap += group_value(term, group, radius, cell.count, scratch);
        for (Index k = 0, row = group.first; k < group.count; ++k, row += group.stride) {
          const T *y = term.y + place_of(job.grid, term, cell, row).in_dual;
          gap -= dot_of(y, scratch.image(row), cell.count);
        }
      });
  for (Index row = 0; row < term.components * job.grid.channels; ++row) {
    const Place place = place_of(job.grid, term, cell, row);
    const T *y = term.y + place.in_dual, *metric = term.metric.entries;
    const T *radius = scratch.row(scratch.radius, term.radius, place.in_grid);
    if (term.delta > 0) gap += term.delta / 2 * squares_over(y, radius, cell.count);
    size += metric ? squares_over(y, metric + place.in_grid, cell.count)
                   : dot_of(y, y, cell.count) / term.metric.constant;
  }
  return {gap, size / term.sigma};
}
