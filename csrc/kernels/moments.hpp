// Steps in Adam's metric. Their twins are in `plain_moments.py`.

struct Chunk {
  Index member, begin, count;
};

// Call visit(its index, the chunk) on runs of entries that stay in the cache and within a member.
template <class T, class Visit>
void each_chunk(const Moments<T> &job, const std::vector<Chunk> &chunks, Visit visit) {
  const int bands = bands_for(job.size, job.threads);
  run_bands(bands, [&](int band) {
    const Range range = band_of(static_cast<Index>(chunks.size()), band, bands);
    for (Index k = range.begin; k < range.end; ++k) visit(k, chunks[k]);
  });
}

constexpr Index longest_chunk = 1024;

inline std::vector<Chunk> chunks_of(const std::vector<Index> &sizes) {
  std::vector<Chunk> chunks;
  Index begin = 0;
  for (Index member = 0; member < static_cast<Index>(sizes.size()); ++member) {
    for (const Index end = begin + sizes[member]; begin < end; begin += chunks.back().count) {
      chunks.push_back({member, begin, std::min(longest_chunk, end - begin)});
    }
  }
  return chunks;
}

// The gradient plus every term's A^T y. It is put into `row` if it needs adding up.
template <class T> const T *imbalance_of(const Moments<T> &job, Chunk chunk, T *row) {
  const T *direction = (job.direction ? job.direction : job.gradient) + chunk.begin;
  if (!job.threshold_dual) return direction;
  const T *dual = job.threshold_dual + chunk.begin;
  VECTORISE
  for (Index i = 0; i < chunk.count; ++i) row[i] = direction[i] + dual[i];
  return row;
}

template <class T> Sums moment_sums_of(const Moments<T> &job, Chunk chunk) {
  T row[longest_chunk];
  const T *r = imbalance_of(job, chunk, row), *x = job.value + chunk.begin;
  const T *previous = job.previous + chunk.begin, *anchor = job.anchor + chunk.begin;
  const T *mean_square = job.mean_square + chunk.begin;
  const T weight = job.members[chunk.member].square_weight, floor = job.members[chunk.member].floor;
  const T if_still = job.has_prox ? 0 : 1;
  T evidence = 0, work = 0, travel = 0, squares = 0, size = 0, moved = 0;
  VECTORISE_SUMS(evidence, work, travel, squares, size, moved)
  for (Index i = 0; i < chunk.count; ++i) {
    const T square = r[i] * r[i], back = anchor[i] - x[i], step = x[i] - previous[i];
    const T root = std::sqrt((1 - weight) * mean_square[i] + weight * square + floor);
    evidence += r[i] * back;
    work += square / root * (step != 0 ? 1 : if_still);
    travel += root * back * back;
    squares += square, size += x[i] * x[i], moved += step * step;
  }
  return {evidence, work, travel, squares, size, moved};
}

template <class T> std::vector<Sums> moment_sums(const Moments<T> &job) {
  const std::vector<Chunk> chunks = chunks_of(job.sizes);
  std::vector<Sums> parts(chunks.size()), totals(job.sizes.size());
  each_chunk(job, chunks, [&](Index k, Chunk chunk) { parts[k] = moment_sums_of(job, chunk); });
  for (std::size_t k = 0; k < chunks.size(); ++k) {
    for (std::size_t j = 0; j < parts[k].size(); ++j) totals[chunks[k].member][j] += parts[k][j];
  }
  return totals;
}

template <class T> const T *row_of(const Values<T> &values, Chunk chunk, T *row) {
  if (values.entries) return values.entries + chunk.begin;
  fill(row, chunk.count, values.constant);
  return row;
}

// x = the prox of the threshold and the box, with these steps. `dual` may be null.
template <class T> void shrink(T *x, T *dual, const T *metric, const Moments<T> &job, Chunk chunk) {
  T first[longest_chunk], second[longest_chunk];
  const T *radius = row_of(job.threshold, chunk, first), tau = job.tau;
  dual = dual ? dual + chunk.begin : second;
  VECTORISE
  for (Index i = 0; i < chunk.count; ++i) {
    const T step = tau * metric[i], threshold = step * radius[i];
    dual[i] = clamped(x[i] / step, -radius[i], radius[i]);
    x[i] -= clamped(x[i], -threshold, threshold);
  }
  const T *low = row_of(job.low, chunk, first), *high = row_of(job.high, chunk, second);
  VECTORISE
  for (Index i = 0; i < chunk.count; ++i) x[i] = clamped(x[i], low[i], high[i]);
}

template <class T> T step_size(const Averaging<T> &member, T mean_square) {
  return member.length / std::sqrt(mean_square + member.floor);
}

// Under group lasso it only updates the means.
template <class T> void moment_step_of(const Moments<T> &job, Chunk chunk) {
  T row[longest_chunk], metric_row[longest_chunk], direction_row[longest_chunk];
  const Index at = chunk.begin;
  const Averaging<T> member = job.members[chunk.member];
  const T *r = imbalance_of(job, chunk, row), *gradient = job.gradient + at;
  const T tau = job.groups ? 0 : job.tau;
  const T *imbalance = job.direction ? job.direction + at : gradient;
  T *x = job.value + at, *mean_gradient = job.mean_gradient + at, *previous = job.previous + at;
  T *mean_square = job.mean_square + at, *anchor = job.anchor + at;
  T *metric = job.metric ? job.metric + at : metric_row, *out = job.point ? job.point + at : x;
  T *direction = job.direction ? job.direction + at : direction_row;
  VECTORISE
  for (Index i = 0; i < chunk.count; ++i) {
    const T here = x[i], g = gradient[i], adjoint = imbalance[i] - g;
    const T mean = (1 - member.gradient_weight) * mean_gradient[i] + member.gradient_weight * g;
    const T square =
        (1 - member.square_weight) * mean_square[i] + member.square_weight * r[i] * r[i];
    const T step = step_size(member, square);
    const T along = mean + member.recency * (g - mean);
    mean_gradient[i] = mean, mean_square[i] = square, metric[i] = step, direction[i] = along;
    anchor[i] = here + (1 - member.anchor_weight) * (anchor[i] - here);
    previous[i] = here;
    out[i] = here - tau * step * (along + adjoint);
  }
  if (job.has_prox && !job.groups)
    shrink(out, job.point ? nullptr : job.threshold_dual, metric, job, chunk);
  if (job.previous_gradient) std::copy_n(gradient, chunk.count, job.previous_gradient + at);
}
