// Projections onto balls and simplices. Their twins are in functions/simplices.py.

constexpr Index most_lanes = 1024;
constexpr Index longest_narrow_sum = 64;  // the rounding of equal terms adds up with no cancelling

// Some whole groups, as `rows` runs of `length` entries. Each run is read in pieces of `lanes`
// entries, and a group has `width` adjacent lanes.
template <class T> struct Bundle {
  T *x;
  Index rows, stride, length, lanes, width;

  // Call visit(an entry, its lane).
  template <class Visit> void each(Visit visit) const {
    for (Index row = 0; row < rows; ++row) {
      for (Index begin = 0; begin < length; begin += lanes) {
        T *const piece = x + row * stride + begin;
        const Index count = std::min(lanes, length - begin);
        VECTORISE
        for (Index i = 0; i < count; ++i) visit(piece[i], i);
      }
    }
  }

  // Give each lane its group's sum of term(an entry, its lane).
  template <class Summand> void sum(T *sums, Summand term) const {
    if (group_size() <= longest_narrow_sum) return sum_in(sums, term);
    double wide[most_lanes];
    sum_in(wide, term);
    std::copy_n(wide, lanes, sums);
  }

  Index group_size() const { return rows * (length > lanes ? length : width); }

  template <class Sum, class Summand> void sum_in(Sum *sums, Summand term) const {
    fill(sums, lanes, Sum{0});
    each([=](T x, Index i) { sums[i] += term(x, i); });
    if (width > 1) share_within(sums, lanes, width);
  }
};

template <class T> T positive_part(T x) { return x < 0 ? 0 : x; }  // it keeps a NaN

// Raise each level until its group's `sums` of what lies above it are at most the totals. Each
// round of Newton's method drops some entries, until none is left to drop (Michelot, 1986).
template <class T, class SizeOf>
void raise_levels(const Bundle<T> &bundle, SizeOf size_of, const T *totals, T *levels, T *sums) {
  T counts[most_lanes];
  for (double last = std::numeric_limits<double>::infinity();;) {
    bundle.sum(sums, [=](T x, Index i) { return positive_part(size_of(x) - levels[i]); });
    bundle.sum(counts, [=](T x, Index i) { return size_of(x) > levels[i] ? T{1} : T{0}; });
    const double count = dot_of(counts, counts, bundle.lanes);
    if (!(count < last)) return;
    last = count;
    VECTORISE
    for (Index i = 0; i < bundle.lanes; ++i) {
      levels[i] += positive_part(sums[i] - totals[i]) / (counts[i] > 1 ? counts[i] : 1);
    }
  }
}

template <class T> void onto_balls(const Bundle<T> &bundle, const T *radii) {
  T factors[most_lanes];
  bundle.sum(factors, [](T x, Index) { return x * x; });
  VECTORISE
  for (Index i = 0; i < bundle.lanes; ++i) {
    factors[i] = clip_factor(std::sqrt(factors[i]), radii[i], T{0});
  }
  bundle.each([&](T &x, Index i) { x *= factors[i]; });
}

template <class T> void onto_simplices(const Bundle<T> &bundle, const T *totals) {
  T levels[most_lanes], sums[most_lanes], *const peaks = levels;
  fill(peaks, bundle.lanes, std::numeric_limits<T>::lowest());
  bundle.each([=](T x, Index i) { peaks[i] = x > peaks[i] ? x : peaks[i]; });
  for (T *run = peaks; bundle.width > 1 && run < peaks + bundle.lanes; run += bundle.width) {
    std::fill_n(run, bundle.width, *std::max_element(run, run + bundle.width));
  }
  bundle.each([=](T &x, Index i) { x -= peaks[i]; });  // or a large x would swamp the total
  bundle.sum(sums, [](T x, Index) { return x; });
  const T size = static_cast<T>(bundle.group_size());
  VECTORISE
  for (Index i = 0; i < bundle.lanes; ++i) {
    levels[i] = std::max(-totals[i], (sums[i] - totals[i]) / size);
  }
  raise_levels(bundle, [](T x) { return x; }, totals, levels, sums);
  VECTORISE
  for (Index i = 0; i < bundle.lanes; ++i) sums[i] = totals[i] / (sums[i] == 0 ? 1 : sums[i]);
  bundle.each([&](T &x, Index i) { x = positive_part(x - levels[i]) * sums[i]; });
}

template <class T> void onto_l1_balls(const Bundle<T> &bundle, const T *radii) {
  T levels[most_lanes], sums[most_lanes];
  fill(levels, bundle.lanes, T{0});
  raise_levels(bundle, [](T x) { return std::abs(x); }, radii, levels, sums);
  VECTORISE
  for (Index i = 0; i < bundle.lanes; ++i) {
    sums[i] = levels[i] > 0 ? radii[i] / (sums[i] == 0 ? 1 : sums[i]) : 1;
  }
  bundle.each([&](T &x, Index i) { x = (x - clamped(x, -levels[i], levels[i])) * sums[i]; });
}

template <class T> void project_onto(const Set<T> &set, T *x, int threads) {
  static constexpr std::array by_kind{onto_balls<T>, onto_simplices<T>, onto_l1_balls<T>};
  const Groups &groups = set.groups;
  const Index columns = groups.columns, stride = groups.between * columns;
  const Index longest = std::max(most_lanes / columns, Index{1}) * columns;
  const Index per_slab = (stride + longest - 1) / longest, bundles = groups.outer * per_slab;
  const int bands = bands_for(groups.outer * groups.rows * stride, threads);
  run_bands(bands, [&](int band) {
    T bounds[most_lanes];
    fill(bounds, most_lanes, set.bound.constant);
    const Range range = band_of(bundles, band, bands);
    for (Index k = range.begin; k < range.end; ++k) {
      const Index within = k % per_slab * longest, length = std::min(longest, stride - within);
      const Index at = k / per_slab * groups.rows * stride + within;
      const Index lanes = std::min(length, most_lanes);
      const Bundle<T> bundle{x + at, groups.rows, stride, length, lanes, std::min(columns, lanes)};
      by_kind[set.kind](bundle, set.bound.entries ? set.bound.entries + at : bounds);
    }
  });
}

template <class T> void projection(const Projection<T> &job) {
  project_onto(job.set, job.x, job.threads);
}

// Project one array of each variable that moves within a set.
template <class T> void project_sets(const Pass<T> &job, T *Variable<T>::*array) {
  for (const Variable<T> &variable : job.variables) {
    if (variable.set && variable.tau != 0)
      project_onto(*variable.set, variable.*array, job.threads);
  }
}

// The length of each group of start + sigma A x, with a copy for each of the term's `width`.
template <class T, class SourceOf>
std::vector<T> group_lengths(const Pass<T> &job, const Term<T> &term, SourceOf source_of,
                             const T *start, T sigma) {
  std::vector<T> lengths(job.grid.size * (term.joins_components ? 1 : term.components));
  Walk<T>(job).each([&](Cell cell, Scratch<T> &scratch) {
    each_group(job.grid, term, [&](Group group) {
      apply_group(job, term, source_of, group, cell, scratch);
      for (Index k = 0, row = group.first; k < group.count; ++k, row += group.stride) {
        const T *from = start + place_of(job.grid, term, cell, row).in_dual;
        T *v = scratch.image(row);
        VECTORISE
        for (Index i = 0; i < cell.count; ++i) v[i] = from[i] + sigma * v[i];
      }
      const T *squares = group_squares(term, group, cell.count, scratch);
      T *found = lengths.data() + place_of(job.grid, term, cell, group.first).in_dual;
      VECTORISE
      for (Index i = 0; i < cell.count; ++i) found[i] = std::sqrt(squares[i]);
    });
  });
  return lengths;
}

// The job in which each term with a bound has the weight that makes its next dual step the same.
template <class T, class SourceOf, class StartOf>
Pass<T> with_weights(Pass<T> job, SourceOf source_of, StartOf start_of) {
  for (Term<T> &term : job.terms) {
    if (term.bound < 0) continue;
    const T sigma = term.sigma * term.metric.constant;
    std::vector<T> lengths = group_lengths(job, term, source_of, start_of(term), sigma);
    const Index count = static_cast<Index>(lengths.size()), lanes = std::min(count, most_lanes);
    T totals[most_lanes], levels[most_lanes], sums[most_lanes];
    fill(totals, lanes, sigma * term.bound * term.width);
    fill(levels, lanes, T{0});
    const Bundle<T> all{lengths.data(), 1, count, count, lanes, lanes};
    raise_levels(all, [](T x) { return x; }, totals, levels, sums);
    term.radius = {nullptr, levels[0]};
  }
  return job;
}
