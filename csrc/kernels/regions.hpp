// Anisotropic TV's minimiser is constant wherever the dual is inside its bounds. Sweeps find those
// regions long before they have smoothed out the last ripples within them.

// Disjoint sets of entries, each known by its first.
class Regions {
 public:
  explicit Regions(Index size) : parents_(size) { std::iota(parents_.begin(), parents_.end(), 0); }

  Index first_of(Index i) {
    while (parents_[i] != i) i = parents_[i] = parents_[parents_[i]];
    return i;
  }

  void join(Index i, Index j) {
    i = first_of(i), j = first_of(j);
    parents_[std::max(i, j)] = std::min(i, j);
  }

 private:
  std::vector<Index> parents_;
};

// Replace the point by its mean over each region, in the metric. Return what that adds to the
// prox's quadratic. The job has one variable, and one term with a difference for each component.
template <class T> double level_regions(const Pass<T> &job) {
  const Variable<T> &variable = job.variables[0];
  const Term<T> &term = job.terms[0];
  const Index size = job.grid.size;
  constexpr double inside = 1 - 8 * std::numeric_limits<T>::epsilon();
  Regions regions(size);
  for (const Tap &tap : term.taps) {
    const Axis &axis = job.grid.axes[tap.axis];
    const Index period = axis.stride * axis.extent, far = period - axis.stride;
    const T *y = term.y + tap.component * size;
    for (Index start = 0; start < size; start += period) {
      for (Index i = start; i < start + (axis.is_periodic ? period : far); ++i) {
        if (std::abs(y[i]) >= inside * value_at(term.radius, i)) continue;
        regions.join(i, i < start + far ? i + axis.stride : i - far);
      }
    }
  }
  const auto weight_at = [&](Index i) {
    return variable.metric.entries ? 1.0 / variable.metric.entries[i] : 1;
  };
  std::vector<std::array<double, 2>> totals(size);
  for (Index i = 0; i < size; ++i) {
    auto &total = totals[regions.first_of(i)];
    total[0] += weight_at(i) * variable.point[i], total[1] += weight_at(i);
  }
  double added = 0;
  for (Index i = 0; i < size; ++i) {
    const Index first = regions.first_of(i);
    if (first == i) totals[i][0] /= totals[i][1];
    const T mean = static_cast<T>(totals[first][0]);
    const double change = mean - variable.point[i];
    added += weight_at(i) * change * change;
    variable.point[i] = mean;
  }
  return added /
         (2 * double{variable.tau} * (variable.metric.entries ? 1 : variable.metric.constant));
}
