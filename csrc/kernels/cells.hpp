// A grid is walked in cells: runs of entries short enough that every pass over one stays in the
// first-level cache. A cell ignores the ends of rows, and spans all channels.

template <class T> T clamped(T x, T low, T high) {
  x = x < low ? low : x;
  return x > high ? high : x;
}

template <class T> void fill(T *row, Index count, T value) {
  VECTORISE
  for (Index i = 0; i < count; ++i) row[i] = value;
}

struct Cell {
  Index begin, count;  // in the first channel
};

inline Index phase_of(Index begin, Index period) {
  const bool is_small = (begin | period) <= UINT32_MAX;  // then division is far quicker
  return is_small ? std::uint32_t(begin) % std::uint32_t(period) : begin % period;
}

// Rows that are 1 where an entry has a next one along an axis, and 0 at the axis's far edge.
template <class T> class Interior {
 public:
  Interior(const Grid &grid, Index length) : axes_(grid.axes), ones_(length) {
    fill(ones_.data(), length, T{1});
    for (const Axis &axis : axes_) {
      auto &pattern = patterns_.emplace_back();
      const Index period = axis.stride * axis.extent;
      if (axis.is_periodic || period > longest_pattern || period == grid.size) continue;
      pattern.resize(2 * period + length);
      fill(pattern.data(), 2 * period + length, T{1});
      for (Index end = period; end <= period + length + period; end += period) {
        std::fill_n(&pattern[end - axis.stride], axis.stride, T{0});
      }
    }
  }

  const T *ones() const { return ones_.data(); }

  // Null if the cell meets an edge that no row describes.
  const T *row(Index index, Cell cell) const {
    const Axis &axis = axes_[index];
    const Index period = axis.stride * axis.extent, phase = phase_of(cell.begin, period);
    if (phase + cell.count <= period - axis.stride) return ones();
    return patterns_[index].empty() ? nullptr : &patterns_[index][phase];
  }

 private:
  static constexpr Index longest_pattern = 1 << 13;
  const std::vector<Axis> &axes_;
  std::vector<T> ones_;
  std::vector<std::vector<T>> patterns_;
};

// The rows of working memory that one thread needs.
template <class T> class Scratch {
 public:
  Scratch(const Interior<T> &interior, Index length, Index image_rows)
      : interior(interior),
        stride_((length + 15) / 16 * 16 + 16),
        rows_(spare_rows + image_rows + constant_rows),
        memory_(new T[rows_ * stride_ + 16]) {
    void *start = memory_.get();
    std::size_t space = (rows_ * stride_ + 16) * sizeof(T);
    first_ = static_cast<T *>(std::align(64, rows_ * stride_ * sizeof(T), start, space));
    filled_.fill(std::numeric_limits<T>::quiet_NaN());
  }

  enum Spare { ping, pong, squares, factors, spare_rows };
  enum Constant { zero, radius, dual_metric, metric, low, high, threshold, constant_rows };

  T *spare(Spare which) { return first_ + which * stride_; }
  T *image(Index row) { return first_ + (Index{spare_rows} + constant_rows + row) * stride_; }
  const T *zeros() { return row(zero, Values<T>{}, 0); }

  // The values from `begin` on. A constant is laid out as a row, so that one loop serves both.
  const T *row(Constant which, const Values<T> &values, Index begin) {
    if (values.entries) return values.entries + begin;
    T *row = first_ + (Index{spare_rows} + which) * stride_;
    if (filled_[which] != values.constant) fill(row, stride_, values.constant);
    filled_[which] = values.constant;
    return row;
  }

  const Interior<T> &interior;

 private:
  Index stride_, rows_;
  std::unique_ptr<T[]> memory_;
  T *first_;
  std::array<T, constant_rows> filled_;
};

template <class T> class Walk {
 public:
  explicit Walk(const Pass<T> &job) : grid_(job.grid) {
    Index width = 1, components = 0;
    for (const auto &term : job.terms) {
      width = std::lcm(width, term.width);
      components = std::max(components, term.components);
    }
    const Index unit = width > 32 ? width : std::lcm(width, Index{16});
    length_ = std::min(std::max(Index{4096 / sizeof(T)} / unit, Index{1}) * unit, grid_.slab_size);
    per_slab_ = (grid_.slab_size + length_ - 1) / length_;
    cells_ = grid_.size / (grid_.slab_size * grid_.channels) * per_slab_;
    for (const Axis &axis : grid_.axes) reach_ = std::max(reach_, reach_along(axis));
    for (const auto &term : job.terms) {
      for (const Tap &tap : term.taps) {
        if (tap.kind != Tap::second_difference || tap.axis == tap.second_axis) continue;
        reach_ = std::max(
            reach_, reach_along(grid_.axes[tap.axis]) + reach_along(grid_.axes[tap.second_axis]));
      }
    }
    image_rows_ = components * grid_.channels;
    bands_ = bands_for(grid_.size, job.threads);
    interior_.emplace(grid_, length_);
    scratches_.resize(bands_);
  }

  // Call visit(cell, scratch) for every cell.
  template <class Visit> void each(Visit visit) const {
    in_bands([&](Range range, Scratch<T> &scratch) {
      for (Index k = range.begin; k < range.end; ++k) visit(cell(k), scratch);
    });
  }

  // Add up visit(cell, scratch), in an order that does not depend on the threads.
  template <class Visit> Sums sum(Visit visit) const {
    std::vector<Sums> parts(cells_);
    in_bands([&](Range range, Scratch<T> &scratch) {
      for (Index k = range.begin; k < range.end; ++k) parts[k] = visit(cell(k), scratch);
    });
    return total_of(parts);
  }

  // For each of `count` passes, as if first(pass, cell, scratch) ran on every cell and then
  // `second` did. Each of these stages may read, at a cell's neighbours, what the last one wrote.
  //
  // Several stages follow each other down a band, `reach_` cells apart, while its cells are in the
  // cache. Each keeps further from the band's ends, and a second round fills in those wedges.
  template <class First, class Second> void in_order(int count, First first, Second second) const {
    const Index stages = 2 * count, depth = std::min(stages, most_stages());
    const int rounds_a_wave = depth > 1 ? 2 : 1, waves = static_cast<int>((stages - 1) / depth + 1);
    run_rounds(bands_, rounds_a_wave * waves, [&](int round, int band) {
      const Index base = round / rounds_a_wave * depth, now = std::min(depth, stages - base);
      const auto [begin, end] = band_of(cells_, band, bands_);
      Scratch<T> &scratch = scratch_of(band);
      const auto visit = [&](Index stage, Index k) {
        const int pass = static_cast<int>((base + stage) / 2);
        (base + stage) % 2 ? second(pass, cell(k), scratch) : first(pass, cell(k), scratch);
      };
      if (round % rounds_a_wave == 0) {
        for (Index front = begin; front < end; ++front) {
          for (Index stage = 0; stage < now && front - 2 * stage * reach_ >= begin; ++stage) {
            visit(stage, front - stage * reach_);
          }
        }
      } else {
        for (Index stage = 1; stage < now; ++stage) {
          for (Index k = begin - stage * reach_; k < begin + stage * reach_; ++k) {
            visit(stage, k < 0 ? k + cells_ : k);
          }
        }
      }
    });
  }

 private:
  // How many cells away an entry's neighbours can be. The first cell counts as following the last.
  Index reach_along(const Axis &axis) const {
    if (axis.stride >= grid_.slab_size) return cells_;
    const Index period = axis.stride * axis.extent, short_by = per_slab_ * length_ - period;
    const bool wraps_with_the_cells = cells_ == per_slab_ && period == grid_.slab_size;
    const Index wrapped = wraps_with_the_cells ? axis.stride + short_by : period - axis.stride;
    return ((axis.is_periodic ? std::max(wrapped, axis.stride) : axis.stride) - 1) / length_ + 1;
  }

  // The wedges of two bands must not meet, and the cells between two stages should stay cached.
  Index most_stages() const {
    constexpr Index cached_rows = 32;  // of duals; with the other arrays, about half a megabyte
    const Index reach = std::max(reach_, Index{1}), apart = cells_ / bands_ / (2 * reach);
    const Index cached = cached_rows / (reach * std::max(image_rows_, Index{1}));
    return std::max(std::min(apart, std::max(cached, Index{2})), Index{1});
  }

  Cell cell(Index k) const {
    const Index slab = k < per_slab_ ? 0 : k / per_slab_, within = (k - slab * per_slab_) * length_;
    return {slab * grid_.channels * grid_.slab_size + within,
            std::min(length_, grid_.slab_size - within)};
  }

  Scratch<T> &scratch_of(int band) const {
    auto &scratch = scratches_[band];
    if (!scratch) scratch = std::make_unique<Scratch<T>>(*interior_, length_, image_rows_);
    return *scratch;
  }

  template <class Work> void in_bands(Work work) const {
    run_bands(bands_, [&](int band) { work(band_of(cells_, band, bands_), scratch_of(band)); });
  }

  const Grid &grid_;
  Index length_, per_slab_, cells_, image_rows_, reach_ = 0;
  std::optional<Interior<T>> interior_;
  mutable std::vector<std::unique_ptr<Scratch<T>>> scratches_;  // by band
  int bands_;
};
