// A step in Adam's metric under group lasso, or its Huber form. `moments.hpp` has the means.

// Some groups that lie side by side. Each of their rows has `columns` entries for each group.
struct Stretch {
  Index begin, first_group, groups;
};

// Replace each group's `columns` entries of a row by function(their sum, the group).
template <class T, class Function>
void by_group(T *row, Stretch stretch, Index columns, Function function) {
  if (columns == 1) {
    VECTORISE
    for (Index k = 0; k < stretch.groups; ++k) row[k] = function(row[k], k);
    return;
  }
  for (Index k = 0; k < stretch.groups; ++k, row += columns) {
    double sum = 0;
    VECTORISE_SUMS(sum)
    for (Index i = 0; i < columns; ++i) sum += row[i];
    fill(row, columns, function(static_cast<T>(sum), k));
  }
}

template <class T>
void step_groups(const Moments<T> &job, Stretch stretch, Averaging<T> member, T *steps, T *cuts) {
  const Groups &groups = *job.groups;
  const Index columns = groups.columns, count = stretch.groups * columns,
              stride = groups.between * columns;
  const Index end = stretch.begin + groups.rows * stride;
  const T tau = job.tau, size = static_cast<T>(groups.rows * columns), delta = job.delta;
  fill(steps, count, T{0}), fill(cuts, count, T{0});
  for (Index at = stretch.begin; at < end; at += stride) {
    const T *mean_square = job.mean_square + at;
    VECTORISE
    for (Index i = 0; i < count; ++i) steps[i] += mean_square[i];
  }
  by_group(steps, stretch, columns,
           [=](T sum, Index) { return tau * step_size(member, sum / size); });

  // Groups shrink after the projection onto x >= 0, and single entries before a box's.
  const T low = job.low.constant, high = job.high.constant;
  const T first_low = groups.is_entrywise ? -std::numeric_limits<T>::infinity() : low;
  for (Index at = stretch.begin; at < end; at += stride) {
    const T *gradient = job.gradient + at, *mean = job.mean_gradient + at;
    T *x = job.value + at;
    VECTORISE
    for (Index i = 0; i < count; ++i) {
      const T next = x[i] - steps[i] * (mean[i] + member.recency * (gradient[i] - mean[i]));
      x[i] = next < first_low ? first_low : next;
      cuts[i] += x[i] * x[i];
    }
  }
  const T *weights = job.threshold.entries, weight = job.threshold.constant;
  by_group(cuts, stretch, columns, [=](T sum, Index k) {
    const T radius = steps[k * columns] * (weights ? weights[stretch.first_group + k] : weight);
    return clip_factor(std::sqrt(sum), radius, delta);
  });
  for (Index at = stretch.begin; at < end; at += stride) {
    T *x = job.value + at, *dual = job.threshold_dual + at;
    VECTORISE
    for (Index i = 0; i < count; ++i) {
      const T cut = cuts[i] * x[i];
      dual[i] = cut / steps[i], x[i] = clamped(x[i] - cut, low, high);
    }
  }
}

// Only single entries can be a pack's, so only there may a stretch hold several members.
template <class T> void group_step(const Moments<T> &job) {
  const Groups &groups = *job.groups;
  std::vector<std::pair<Stretch, Index>> stretches;
  if (groups.is_entrywise) {
    for (const Chunk &chunk : chunks_of(job.sizes))
      stretches.push_back({{chunk.begin, chunk.begin, chunk.count}, chunk.member});
  }
  const Index most = std::max(longest_chunk / groups.columns, Index{1});
  for (Index slab = 0; !groups.is_entrywise && slab < groups.outer; ++slab) {
    for (Index k = 0; k < groups.between; k += most) {
      const Index begin = (slab * groups.rows * groups.between + k) * groups.columns;
      const Index count = std::min(most, groups.between - k);
      stretches.push_back({{begin, slab * groups.between + k, count}, 0});
    }
  }
  const int bands = bands_for(job.size, job.threads);
  run_bands(bands, [&](int band) {
    const Index room = most * groups.columns;
    const std::unique_ptr<T[]> scratch(new T[2 * room]);
    const Range range = band_of(static_cast<Index>(stretches.size()), band, bands);
    for (Index k = range.begin; k < range.end; ++k) {
      const auto [stretch, member] = stretches[k];
      step_groups(job, stretch, job.members[member], scratch.get(), scratch.get() + room);
    }
  });
}

template <class T> void moment_step(const Moments<T> &job) {
  each_chunk(job, chunks_of(job.sizes), [&](Index, Chunk chunk) { moment_step_of(job, chunk); });
  if (job.groups) group_step(job);
}
