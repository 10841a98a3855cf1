// Long sums. Their order is fixed by the data, so threads cannot change a bit.

inline Sums total_of(const std::vector<Sums> &parts) {
  Sums total{};
  for (const Sums &part : parts) {
    for (std::size_t k = 0; k < total.size(); ++k) total[k] += part[k];
  }
  return total;
}

// Add up sum(begin, count) over chunks of `planes` arrays that lie end to end.
template <class Sum> Sums sum_chunks(Index planes, Index size, int threads, Sum sum) {
  constexpr Index chunk = 4096;
  const Index per_plane = (size + chunk - 1) / chunk;
  std::vector<Sums> parts(planes * per_plane);
  const int bands = bands_for(planes * size, threads);
  run_bands(bands, [&](int band) {
    const Range range = band_of(planes * per_plane, band, bands);
    for (Index k = range.begin; k < range.end; ++k) {
      const Index within = k % per_plane * chunk;
      parts[k] = sum(k / per_plane * size + within, std::min(chunk, size - within));
    }
  });
  return total_of(parts);
}

template <bool in_metric, class Sum, class T>
Sums secant_of(const Secant<T> &job, Index begin, Index count) {
  const T *x = job.x + begin, *previous = job.previous + begin;
  const T *gradient = job.gradient + begin, *previous_gradient = job.previous_gradient + begin;
  const T *metric = in_metric ? job.metric + begin % job.metric_size : nullptr;
  Sum moved = 0, changed = 0, curved = 0, size = 0, slope = 0;
  VECTORISE_SUMS(moved, changed, curved, size, slope)
  for (Index i = 0; i < count; ++i) {
    const Sum here = x[i], steep = gradient[i];
    const Sum step = here - previous[i], change = steep - previous_gradient[i];
    Sum scale = 1, inverse = 1;
    if constexpr (in_metric) scale = metric[i], inverse = 1 / metric[i];
    moved += step * step * inverse;
    changed += change * change * scale;
    curved += step * change;
    size += here * here * inverse;
    slope += steep * steep * scale;
  }
  return {moved, changed, curved, size, slope};
}

template <class T> Sums secant(const Secant<T> &job) {
  const Index size = job.metric ? job.metric_size : job.size;
  const auto wide = job.metric ? secant_of<true, double, T> : secant_of<false, double, T>;
  const auto narrow = job.metric ? secant_of<true, T, T> : secant_of<false, T, T>;
  // Single precision is quicker, unless a sum of squares comes near the ends of its range.
  const auto is_safe = [](double square) { return 1e-25 < square && square < 1e35; };
  return sum_chunks(job.size / size, size, job.threads, [&](Index begin, Index count) {
    const Sums sums = narrow(job, begin, count);
    const bool fits = is_safe(sums[0]) && is_safe(sums[1]) && is_safe(sums[3]) && is_safe(sums[4]);
    return fits || sizeof(T) == sizeof(double) ? sums : wide(job, begin, count);
  });
}

template <class T> double dot_of(const T *a, const T *b, Index count) {
  double total = 0;
  VECTORISE_SUMS(total)
  for (Index i = 0; i < count; ++i) total += double{a[i]} * b[i];
  return total;
}

template <class T> double dot(const Dot<T> &job) {
  return sum_chunks(1, job.size, job.threads, [&](Index begin, Index count) {
    return Sums{dot_of(job.first + begin, job.second + begin, count)};
  })[0];
}

// The sum of x^2 / divisor. A divisor is zero only where x is.
template <class T> double squares_over(const T *x, const T *divisor, Index count) {
  constexpr T least = std::numeric_limits<T>::min();
  double total = 0;
  VECTORISE_SUMS(total)
  for (Index i = 0; i < count; ++i) {
    total += double{x[i]} * (x[i] / (divisor[i] < least ? least : divisor[i]));
  }
  return total;
}
